//! The spool: a table in shared memory that all mail goes into first, and that outlives a crash.
//!
//! A worker writes a packet to a free slot. If its user is online, the account gets a reference to the
//! slot, and any worker can then answer a pull from it, or free it on a receipt. The store writer moves
//! all other packets to the store, and those that have waited too long.
//!
//! ```text
//! Free -> Busy -> Held -> Busy -> Free       collected
//!            \      \
//!             Due -> Moving -> Free          stored
//! ```
//!
//! A slot changes hands by a compare-and-swap of its state, which also has its time of arrival. A
//! reader checks that the state is the same after it has copied the slot, as with a sequence lock.

mod file;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, fence};

use arrayvec::ArrayVec;
use loopmix_base::clock::Moment;
use loopmix_os::sizing::spool::{HOLD, SLOT_HEADER_WORDS};
use loopmix_os::{MappedTable, MappedWords};
use loopmix_protocol::link::SenderId;
use loopmix_protocol::user::Content;
use loopmix_router::Mail;

use super::account::{Account, MOST_REFERENCES};
use super::accounts::Accounts;
use super::entries::Entries;
use crate::store::{Queue, Serial, StoredPacket};

const HEADER_WORDS: usize = MappedTable::HEADER_BYTES / 8;

/// The low bits of a state. The others are the time of arrival, which no two packets of a slot share.
const PHASE_BITS: u32 = 3;
const FREE: u64 = 0;
/// A worker is filling or freeing it.
const BUSY: u64 = 1;
const HELD: u64 = 2;
const DUE: u64 = 3;
const MOVING: u64 = 4;

/// A receipt has a slot's number, and as much of its time of arrival as fits beside that.
const RECEIPT_TIME_BITS: u32 = 39;

/// How many slots a worker tries. They are its oldest, so if these are taken most others are.
const PROBES: usize = 64;

fn phase(state: u64) -> u64 {
    state % (1 << PHASE_BITS)
}

fn in_phase(state: u64, phase: u64) -> u64 {
    state >> PHASE_BITS << PHASE_BITS | phase
}

/// Spooled packets have negative serial numbers, and the store's have positive ones.
fn serial_of(slot: usize, state: u64) -> Serial {
    let time = (state >> PHASE_BITS) % (1 << RECEIPT_TIME_BITS);
    Serial(!((slot as u64) << RECEIPT_TIME_BITS | time).cast_signed())
}

/// The slots that one worker fills, in a ring.
pub(super) struct Cursor {
    slots: Range<usize>,
    next: usize,
    last_arrival: Moment,
}

pub struct Spool {
    table: MappedWords,
    slots: usize,
    payload_bytes: usize,
}

impl Spool {
    fn states(&self) -> &[AtomicU64] {
        &self.table.words()[HEADER_WORDS..][..self.slots]
    }

    fn words_of(&self, slot: usize) -> (&[AtomicU64], &[AtomicU64]) {
        let words = SLOT_HEADER_WORDS + self.payload_bytes.div_ceil(8);
        self.table.words()[HEADER_WORDS + self.slots + slot * words..][..words]
            .split_at(SLOT_HEADER_WORDS)
    }

    /// The share of worker `worker`. Shares overlap only if there are fewer slots than workers.
    fn share(&self, worker: usize, workers: usize) -> Range<usize> {
        let start = worker * self.slots / workers;
        start..((worker + 1) * self.slots / workers).max(start + 1)
    }

    pub(super) fn cursor(&self, worker: usize, workers: usize) -> Cursor {
        let slots = self.share(worker, workers);
        Cursor { next: slots.start, slots, last_arrival: Moment::default() }
    }

    /// Makes all that an earlier process left due for the store, and says how much that is.
    fn recover(&self) -> usize {
        let recover = |state: &&AtomicU64| {
            let old = state.load(Relaxed);
            let has_mail = matches!(phase(old), HELD | DUE | MOVING);
            state.store(if has_mail { in_phase(old, DUE) } else { FREE }, Relaxed);
            has_mail
        };
        self.states().iter().filter(recover).count()
    }

    /// The queue of each packet that is due for the store.
    pub(super) fn due_queues(&self) -> impl Iterator<Item = Queue> {
        let due = (0..self.slots).filter(|&slot| phase(self.states()[slot].load(Acquire)) == DUE);
        due.map(|slot| self.label(slot).0)
    }

    /// Adds `mail` to a `queue` of `account`, and says whether there was room. If it is `for_pulls`,
    /// it is kept out of the store for a while.
    pub(super) fn put(
        &self,
        cursor: &mut Cursor,
        (account, queue): (&Account, Queue),
        mail: &Mail,
        arrival: Moment,
        for_pulls: bool,
    ) -> bool {
        let Some(slot) = self.claim(cursor) else { return false };
        // Orders the claim before these writes, for a reader that still has a reference to the slot.
        fence(Release);
        let (header, payload) = self.words_of(slot);
        let identifier = u128::from_le_bytes(mail.identifier);
        let kind = mail.content as u64 | u64::from(queue.is_replies) << 8;
        for (word, value) in
            header.iter().zip([queue.owner.0, kind, identifier as u64, (identifier >> 64) as u64])
        {
            word.store(value, Relaxed);
        }
        write_words(mail.payload, payload);

        account.backlog(queue).spooled.increment();
        let is_referred_to = for_pulls
            && account.references(queue).iter().any(|reference| {
                reference.load(Relaxed) == 0
                    && reference.compare_exchange(0, slot as u32 + 1, AcqRel, Relaxed).is_ok()
            });
        cursor.last_arrival = arrival.max(Moment::from_nanos(cursor.last_arrival.as_nanos() + 1));
        let phase = if is_referred_to { HELD } else { DUE };
        self.states()[slot].store(cursor.last_arrival.as_nanos() << PHASE_BITS | phase, Release);
        true
    }

    fn claim(&self, cursor: &mut Cursor) -> Option<usize> {
        (0..PROBES.min(cursor.slots.len())).find_map(|_| {
            let slot = cursor.next;
            cursor.next = if slot + 1 < cursor.slots.end { slot + 1 } else { cursor.slots.start };
            self.states()[slot].compare_exchange(FREE, BUSY, Acquire, Relaxed).ok().map(|_| slot)
        })
    }

    fn label(&self, slot: usize) -> (Queue, Content, [u8; 16]) {
        let (header, _) = self.words_of(slot);
        let [owner, kind, low, high] = std::array::from_fn(|word| header[word].load(Relaxed));
        let queue = Queue { owner: SenderId(owner), is_replies: kind >> 8 != 0 };
        let content =
            if kind as u8 == Content::Reply as u8 { Content::Reply } else { Content::Mail };
        (queue, content, (u128::from(high) << 64 | u128::from(low)).to_le_bytes())
    }

    /// Copies the oldest held packets of a `queue` to `entries`, until those number `limit`. Says how many.
    pub(super) fn copy_out(
        &self,
        account: &Account,
        queue: Queue,
        entries: &mut Entries,
        limit: usize,
    ) -> u32 {
        let slots =
            account.references(queue).iter().filter_map(|it| it.load(Acquire).checked_sub(1));
        let states = slots.map(|slot| (self.states()[slot as usize].load(Acquire), slot as usize));
        let mut held: ArrayVec<_, MOST_REFERENCES> =
            states.filter(|&(state, _)| phase(state) == HELD).collect();
        held.sort_unstable();
        let before = entries.len();
        for (state, slot) in held {
            if entries.len() >= limit {
                break;
            }
            let (found, content, identifier) = self.label(slot);
            read_words(
                self.words_of(slot).1,
                entries.push(queue, serial_of(slot, state), content, identifier),
            );
            fence(Acquire);
            // The reference may have been that of an earlier packet, and the slot now another user's.
            if found != queue || self.states()[slot].load(Relaxed) != state {
                entries.pop();
            }
        }
        (entries.len() - before) as u32
    }

    /// Whether `serial` is that of a spooled packet.
    pub(super) fn is_its_own(serial: Serial) -> bool {
        serial.0 < 0
    }

    /// Frees the packet with this `serial`, if it is still held, and says whether it was.
    pub(super) fn confirm(&self, account: &Account, queue: Queue, serial: Serial) -> bool {
        let slot = ((!serial.0).cast_unsigned() >> RECEIPT_TIME_BITS) as usize;
        let Some(word) = self.states().get(slot) else { return false };
        let state = word.load(Acquire);
        let is_it =
            phase(state) == HELD && serial_of(slot, state) == serial && self.label(slot).0 == queue;
        let is_ours = is_it && word.compare_exchange(state, BUSY, Acquire, Relaxed).is_ok();
        if is_ours {
            self.free(slot, Some(account), queue);
        }
        is_ours
    }

    fn free(&self, slot: usize, account: Option<&Account>, queue: Queue) {
        if let Some(account) = account {
            let mut references = account.references(queue).iter();
            references
                .find(|it| it.load(Relaxed) == slot as u32 + 1)
                .inspect(|it| it.store(0, Release));
            account.backlog(queue).spooled.decrement();
        }
        self.states()[slot].store(FREE, Release);
    }

    /// Takes up to `limit` of the oldest packets that are to go to the store, each with its slot. Held
    /// ones go too if they came before `now` less the hold, or if their worker is short of slots.
    pub(super) fn start_moving(
        &self,
        workers: usize,
        now: Moment,
        limit: usize,
    ) -> Vec<(usize, Queue, StoredPacket)> {
        let cutoff = now.minus(HOLD).as_nanos() << PHASE_BITS;
        let mut chosen = Vec::new();
        let mut taken = Vec::new();
        for share in (0..workers).map(|worker| self.share(worker, workers)) {
            let states = share.clone().map(|slot| (self.states()[slot].load(Acquire), slot));
            taken.clear();
            taken.extend(states.filter(|&(state, _)| matches!(phase(state), HELD | DUE)));
            let excess = taken.len().saturating_sub(share.len() * 3 / 4);
            if excess > 0 {
                taken.select_nth_unstable(excess - 1);
            }
            let (oldest, others) = taken.split_at(excess);
            let is_due = |(state, _): &&(u64, usize)| phase(*state) == DUE || *state < cutoff;
            chosen.extend(oldest.iter().chain(others.iter().filter(is_due)));
        }
        chosen.sort_unstable();
        let take = |(state, slot): (u64, usize)| {
            self.states()[slot]
                .compare_exchange(state, in_phase(state, MOVING), Acquire, Relaxed)
                .ok()?;
            let (queue, content, identifier) = self.label(slot);
            let mut payload = vec![0; self.payload_bytes];
            read_words(self.words_of(slot).1, &mut payload);
            Some((slot, queue, StoredPacket { content, identifier, payload }))
        };
        chosen.into_iter().filter_map(take).take(limit).collect()
    }

    /// Frees a slot whose packet is in the store now.
    pub(super) fn finish_moving(&self, slot: usize, queue: Queue, accounts: &Accounts) {
        self.free(slot, accounts.numbered(queue.owner), queue);
    }
}

fn write_words(bytes: &[u8], words: &[AtomicU64]) {
    let (whole, rest) = bytes.as_chunks();
    let last = std::array::from_fn(|at| rest.get(at).copied().unwrap_or(0));
    words
        .iter()
        .zip(whole)
        .for_each(|(word, &value)| word.store(u64::from_le_bytes(value), Relaxed));
    words.get(whole.len()).inspect(|word| word.store(u64::from_le_bytes(last), Relaxed));
}

fn read_words(words: &[AtomicU64], bytes: &mut [u8]) {
    let (whole, rest) = bytes.as_chunks_mut();
    whole.iter_mut().zip(words).for_each(|(value, word)| *value = word.load(Relaxed).to_le_bytes());
    let last = words.get(whole.len()).map_or(0, |word| word.load(Relaxed));
    rest.copy_from_slice(&last.to_le_bytes()[..rest.len()]);
}
