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

mod layout;

use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use arrayvec::ArrayVec;
use loopmix_base::clock::Moment;
use loopmix_os::sizing::spool::{HOLD, SLOT_HEADER_WORDS};
use loopmix_router::Mail;

use self::layout::{Label, Phase, State, with_checksum};
use super::account::{Account, MOST_REFERENCES, Reference};
use super::accounts::Accounts;
use super::entries::Entries;
use super::packet_id::{PacketId, SpoolId};
use super::spool_file::Table;
use super::sync::{AtomicU64, fence};
use crate::store::{Queue, StoredPacket};

/// How many slots a worker tries. They are its oldest, so if these are taken most others are.
const PROBES: usize = 64;

/// The slots that one worker fills, in a ring.
pub(super) struct Cursor {
    slots: Range<usize>,
    next: usize,
    last_arrival: Moment,
}

pub struct Spool {
    pub(super) table: Table,
    pub(super) slots: usize,
    pub(super) payload_bytes: usize,
}

impl Spool {
    fn states(&self) -> &[AtomicU64] {
        &self.table.words()[..self.slots]
    }

    fn state(&self, slot: usize) -> State {
        State(self.states()[slot].load(Acquire))
    }

    /// Makes the slot the caller's, if its state is still `seen`.
    fn take(&self, slot: usize, seen: State, next: State) -> bool {
        self.states()[slot].compare_exchange(seen.0, next.0, Acquire, Relaxed).is_ok()
    }

    /// Gives up a slot that the caller has taken.
    fn publish(&self, slot: usize, state: State) {
        self.states()[slot].store(state.0, Release);
    }

    fn words_of(&self, slot: usize) -> (&[AtomicU64], &[AtomicU64]) {
        let words = SLOT_HEADER_WORDS + self.payload_bytes.div_ceil(8);
        self.table.words()[self.slots + slot * words..][..words].split_at(SLOT_HEADER_WORDS)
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

    /// Makes all that an earlier process left due for the store. Says how many packets that is, and
    /// how many it has dropped as damaged. Version 1 of the file does not `have_checksums`.
    pub(super) fn recover(&self, have_checksums: bool) -> (usize, usize) {
        let (mut whole, mut damaged) = (0, 0);
        for slot in 0..self.slots {
            let old = self.state(slot);
            let (header, payload) = self.words_of(slot);
            let is_kept = old.has_mail() && {
                let found = std::array::from_fn(|word| header[word].load(Relaxed));
                let right = with_checksum(found, payload.iter().map(|word| word.load(Relaxed)));
                if !have_checksums {
                    header[1].store(right[1], Relaxed);
                }
                !have_checksums || found == right
            };
            whole += usize::from(is_kept);
            damaged += usize::from(old.has_mail() && !is_kept);
            self.publish(slot, if is_kept { old.in_phase(Phase::Due) } else { State::FREE });
        }
        (whole, damaged)
    }

    /// The queue of each packet that is due for the store.
    pub(super) fn due_queues(&self) -> impl Iterator<Item = Queue> {
        let due = (0..self.slots).filter(|&slot| self.state(slot).phase() == Phase::Due);
        due.map(|slot| self.label(slot).queue)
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
        let label = Label { queue, content: mail.content, identifier: mail.identifier };
        write_words(mail.payload, payload);
        let values = with_checksum(label.encode(), payload.iter().map(|word| word.load(Relaxed)));
        for (word, value) in header.iter().zip(values) {
            word.store(value, Relaxed);
        }

        account.backlog(queue).spooled.increment();
        let is_referred_to =
            for_pulls && account.references(queue).iter().any(|reference| reference.take_for(slot));
        cursor.last_arrival = arrival.max(Moment::from_nanos(cursor.last_arrival.as_nanos() + 1));
        let phase = if is_referred_to { Phase::Held } else { Phase::Due };
        self.publish(slot, State::new(phase, cursor.last_arrival));
        true
    }

    fn claim(&self, cursor: &mut Cursor) -> Option<usize> {
        (0..PROBES.min(cursor.slots.len())).find_map(|_| {
            let slot = cursor.next;
            cursor.next = if slot + 1 < cursor.slots.end { slot + 1 } else { cursor.slots.start };
            self.take(slot, State::FREE, State::BUSY).then_some(slot)
        })
    }

    fn label(&self, slot: usize) -> Label {
        let (header, _) = self.words_of(slot);
        Label::decode(std::array::from_fn(|word| header[word].load(Relaxed)))
    }

    /// Copies the oldest held packets of a `queue` to `entries`, until those number `limit`. Says how many.
    pub(super) fn copy_out(
        &self,
        account: &Account,
        queue: Queue,
        entries: &mut Entries,
        limit: usize,
    ) -> u32 {
        let slots = account.references(queue).iter().filter_map(Reference::slot);
        let states = slots.map(|slot| (self.state(slot), slot));
        let mut held: ArrayVec<_, MOST_REFERENCES> =
            states.filter(|&(state, _)| state.phase() == Phase::Held).collect();
        held.sort_unstable();
        let before = entries.len();
        for (state, slot) in held {
            if entries.len() >= limit {
                break;
            }
            let Label { queue: found, content, identifier } = self.label(slot);
            let id = PacketId::Spooled(SpoolId::new(slot, state.arrival()));
            read_words(self.words_of(slot).1, entries.push(queue, id, content, identifier));
            fence(Acquire);
            // The reference may have been that of an earlier packet, and the slot now another user's.
            if found != queue || self.state(slot) != state {
                entries.pop();
            }
        }
        (entries.len() - before) as u32
    }

    /// Frees the packet with this `id`, if it is still held, and says whether it was.
    pub(super) fn confirm(&self, account: &Account, queue: Queue, id: SpoolId) -> bool {
        let slot = id.slot;
        if slot >= self.slots {
            return false;
        }
        let state = self.state(slot);
        let is_ours = state.phase() == Phase::Held
            && SpoolId::new(slot, state.arrival()) == id
            && self.label(slot).queue == queue
            && self.take(slot, state, State::BUSY);
        if is_ours {
            self.free(slot, Some(account), queue);
        }
        is_ours
    }

    fn free(&self, slot: usize, account: Option<&Account>, queue: Queue) {
        if let Some(account) = account {
            account.references(queue).iter().any(|reference| reference.release(slot));
            account.backlog(queue).spooled.decrement();
        }
        self.publish(slot, State::FREE);
    }

    /// Takes up to `limit` of the oldest packets that are to go to the store, each with its slot. Held
    /// ones go too if they came before `now` less the hold, or if their worker is short of slots.
    pub(super) fn start_moving(
        &self,
        workers: usize,
        now: Moment,
        limit: usize,
    ) -> Vec<(usize, Queue, StoredPacket)> {
        let cutoff = now.minus(HOLD);
        let mut chosen = Vec::new();
        let mut taken = Vec::new();
        for share in (0..workers).map(|worker| self.share(worker, workers)) {
            let words = self.states()[share.clone()].iter();
            let states = words.map(|word| State(word.load(Acquire))).zip(share.clone());
            taken.clear();
            taken.extend(
                states.filter(|&(state, _)| matches!(state.phase(), Phase::Held | Phase::Due)),
            );
            let excess = taken.len().saturating_sub(share.len() * 3 / 4);
            if excess > 0 {
                taken.select_nth_unstable(excess - 1);
            }
            let (oldest, others) = taken.split_at(excess);
            let is_due = |(state, _): &&(State, usize)| {
                state.phase() == Phase::Due || state.arrival() < cutoff
            };
            chosen.extend(oldest.iter().chain(others.iter().filter(is_due)));
        }
        chosen.sort_unstable();
        let take = |(state, slot): (State, usize)| {
            self.take(slot, state, state.in_phase(Phase::Moving)).then_some(())?;
            let Label { queue, content, identifier } = self.label(slot);
            let mut payload = vec![0; self.payload_bytes];
            read_words(self.words_of(slot).1, &mut payload);
            Some((slot, queue, StoredPacket { content, identifier, payload }))
        };
        chosen.into_iter().filter_map(take).take(limit).collect()
    }

    /// Leaves the packet of a slot that was being moved for a later batch.
    pub(super) fn cancel_moving(&self, slot: usize) {
        self.publish(slot, self.state(slot).in_phase(Phase::Due));
    }

    /// Frees a slot whose packet is in the store now.
    pub(super) fn finish_moving(&self, slot: usize, queue: Queue, accounts: &Accounts) {
        self.free(slot, accounts.numbered(queue.owner()), queue);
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
