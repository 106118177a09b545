//! The store reader: it looks up stored mail for the workers, and passes their receipts on.
//!
//! It does no I/O and reads no clock. No worker waits for it: what it has not found in time is left
//! out of the answer.

use std::sync::Arc;
use std::sync::mpsc::SyncSender;
use std::time::Duration;

use anyhow::Result;
use loopmix_base::clock::Moment;
use loopmix_os::Doorbell;
use loopmix_protocol::link::SenderId;
use loopmix_router::{BATCH, Paging, Receiver, Sender, channel_within};

use super::entries::Entries;
use super::packet_id::PacketId;
use super::shared::Shared;
use super::stats::Trouble;
use super::store_writer::Job;
use crate::store::{Operation, Outcome, Queue, Serial, StoredPacket, Want};

/// The most pulls of one worker that are looked up together.
pub(super) const MOST_LOOKUPS: usize = 256;

/// What can be on its way between one worker and the reader.
const LOOKUPS: usize = 8192;
const FOUND_PACKETS: usize = 4096;

/// How soon a lookup that has failed is tried again.
const RETRY: Duration = Duration::from_secs(1);

/// A confirmed packet in a lookup: the number of its queue, and its serial number.
pub(super) const RECEIPT_BYTES: usize = 16;
pub(super) const MOST_RECEIPTS: usize = u8::MAX as usize;

/// What a pull gets.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum AnswerKind {
    /// One datagram, for an address that may be someone else's.
    Challenge,
    /// So many datagrams, of mail or dummies.
    Full(usize),
}

impl AnswerKind {
    pub(super) fn datagrams(self) -> usize {
        match self {
            Self::Challenge => 1,
            Self::Full(count) => count,
        }
    }
}

/// A pull of an account that has stored mail. Its bytes are the stored packets that it confirms.
#[derive(Clone, Copy)]
pub(super) struct Lookup {
    /// It rises with each lookup of a worker.
    pub(super) number: u64,
    pub(super) owner: SenderId,
    pub(super) has_reply_queue: bool,
    /// A challenge has no room for mail, but its pull's receipts still count.
    pub(super) answer: AnswerKind,
    /// When the answer leaves.
    pub(super) due: Moment,
}

/// What the store has for a lookup. Its bytes are [`Entries`], the replies first.
#[derive(Clone, Copy)]
pub(super) struct Found {
    pub(super) number: u64,
    pub(super) replies: usize,
    /// Whether the entries have all the stored mail.
    pub(super) mail_drained: bool,
}

/// A worker's ends of its rings to the reader.
pub(super) struct ToReader {
    pub(super) lookups: Sender<Lookup>,
    pub(super) found: Receiver<Found>,
}

pub(super) struct ToWorker {
    lookups: Receiver<Lookup>,
    found: Sender<Found>,
}

/// Workers take what was found when its answer is due, so only the reader has a `doorbell`.
pub(super) fn connect(
    payload_bytes: usize,
    doorbell: &Arc<Doorbell>,
    paging: Paging,
) -> (ToReader, ToWorker) {
    let entry_bytes = Entries::new(payload_bytes).entry_bytes();
    let most_receipts = MOST_RECEIPTS * RECEIPT_BYTES;
    let lookups = channel_within(
        LOOKUPS * 16 * RECEIPT_BYTES,
        LOOKUPS,
        most_receipts,
        Arc::clone(doorbell),
        paging,
    );
    let found = channel_within(
        FOUND_PACKETS * entry_bytes,
        LOOKUPS,
        BATCH * entry_bytes,
        Arc::clone(doorbell),
        paging,
    );
    (
        ToReader { lookups: lookups.0, found: found.1 },
        ToWorker { lookups: lookups.1, found: found.0 },
    )
}

pub(super) fn encode_receipt(queue: Queue, serial: Serial) -> [u8; RECEIPT_BYTES] {
    (u128::from(queue.number().0) << 64 | u128::from(serial.0.cast_unsigned())).to_ne_bytes()
}

impl Lookup {
    /// Replies first. They get half of an answer if they need it, and never more.
    fn shares(&self) -> impl Iterator<Item = (Queue, usize)> + use<> {
        let count = self.answer.datagrams();
        let replies = (Queue::Replies(self.owner), count.div_ceil(2));
        self.has_reply_queue
            .then_some(replies)
            .into_iter()
            .chain([(Queue::Mail(self.owner), count)])
    }

    fn decode_receipts(&self, bytes: &[u8]) -> Vec<(Queue, Serial)> {
        let decode = |&receipt| {
            let receipt = u128::from_ne_bytes(receipt);
            let (queue, _) =
                self.shares().find(|(queue, _)| queue.number().0 == (receipt >> 64) as u64)?;
            Some((queue, Serial(receipt as i64)))
        };
        bytes.as_chunks().0.iter().filter_map(decode).collect()
    }
}

/// Finds stored mail for pulls. It has one operation out at a time, and never a deadline.
pub struct StoreReader {
    shared: Arc<Shared>,
    workers: Vec<ToWorker>,
    pub(super) jobs: SyncSender<Job>,
    /// The worker whose lookups it took last.
    turn: usize,
    /// Those that the store is being asked about.
    in_flight: Vec<Lookup>,
    /// Those that it last failed on. The alarm lasts until it answers them, since it may well answer
    /// for other mailboxes.
    failed: Vec<Lookup>,
    /// Set by the first poll after a failure.
    next_retry: Option<Moment>,
    entries: Entries,
}

impl StoreReader {
    pub(super) fn new(shared: Arc<Shared>, workers: Vec<ToWorker>, jobs: SyncSender<Job>) -> Self {
        let entries = Entries::new(shared.geometry.payload_bytes());
        let (in_flight, failed, next_retry) = Default::default();
        Self { shared, workers, jobs, turn: 0, in_flight, failed, next_retry, entries }
    }

    /// What to ask the store next. Call it until there is nothing, after each outcome and after a
    /// worker's turn, and once a second. If no worker has asked for anything, it costs one load for each.
    pub fn poll_operation(&mut self, now: Moment) -> Option<Operation> {
        if self.shared.stats.reader_calls.get() % 2 == 1 {
            return None;
        }
        let wants = self.retry(now).or_else(|| self.next_wants(now))?;
        self.shared.stats.reader_calls.add(1);
        Some(Operation::Oldest(wants))
    }

    fn next_wants(&mut self, now: Moment) -> Option<Vec<Want>> {
        loop {
            let workers = self.workers.len();
            let mut in_turn = (1..=workers).map(|ahead| (self.turn + ahead) % workers);
            self.turn = in_turn.find(|&worker| self.workers[worker].lookups.peek().is_some())?;
            let wants = self.take_lookups(now);
            if !wants.is_empty() {
                return Some(wants);
            }
        }
    }

    /// Nobody waits for what this finds.
    fn retry(&mut self, now: Moment) -> Option<Vec<Want>> {
        if self.failed.is_empty() || now < *self.next_retry.get_or_insert(now.plus(RETRY)) {
            return None;
        }
        let shares = self.failed.iter().flat_map(Lookup::shares);
        Some(
            shares
                .map(|(queue, share)| Want { queue, count: share + 1, skip: Vec::new() })
                .collect(),
        )
    }

    /// Takes the result of the last operation.
    pub fn handle_outcome(&mut self, outcome: Result<Outcome>) {
        let lookups = std::mem::take(&mut self.in_flight);
        let is_retry = lookups.is_empty();
        self.shared.stats.reader_calls.add(1);
        if let Err(cause) = &outcome {
            self.shared.stats.report(Trouble::Reading, Some(format!("{cause:#}")));
            if is_retry || self.failed.is_empty() {
                self.next_retry = None;
            }
            if !is_retry {
                self.failed = lookups;
            }
            return;
        }
        if is_retry {
            self.failed.clear();
            self.shared.stats.report(Trouble::Reading, None);
        }
        let Ok(Outcome::Oldest(oldest)) = outcome else { return };
        let mut oldest = oldest.into_iter();
        for lookup in &lookups {
            let found = self.select(lookup, &mut oldest);
            // A worker that is this far behind sends dummies, and counts the pull as late.
            let _ = self.workers[self.turn].found.try_send(found, self.entries.as_bytes());
        }
    }

    /// Takes some lookups of the worker whose turn it is, and passes their receipts on.
    fn take_lookups(&mut self, now: Moment) -> Vec<Want> {
        let mut wants = Vec::new();
        let mut confirmed = Vec::new();
        for _ in 0..MOST_LOOKUPS {
            let Some((lookup, receipts)) = self.workers[self.turn].lookups.try_recv() else {
                break;
            };
            let receipts = lookup.decode_receipts(receipts);
            // Once an answer has left, nobody is waiting for its mail.
            if lookup.answer != AnswerKind::Challenge && now < lookup.due {
                wants.extend(lookup.shares().map(|(queue, share)| Want {
                    queue,
                    // One more than fits, to learn whether a queue has more.
                    count: share + 1,
                    skip: receipts.iter().map(|&(_, serial)| serial).collect(),
                }));
                self.in_flight.push(lookup);
            }
            confirmed.extend(receipts);
        }
        if !confirmed.is_empty() {
            // If the store writer has no room, the mail is sent again and confirmed again.
            let _ = self.jobs.try_send(Job::Delete(confirmed));
        }
        wants
    }

    /// Fills the entries from the front of `oldest`, which has a list for each queue.
    fn select(
        &mut self,
        lookup: &Lookup,
        oldest: impl Iterator<Item = Vec<(Serial, StoredPacket)>>,
    ) -> Found {
        self.entries.clear();
        let mut found = Found { number: lookup.number, replies: 0, mail_drained: true };
        for ((queue, share), packets) in lookup.shares().zip(oldest) {
            let room = share.min(lookup.answer.datagrams() - self.entries.len());
            for (serial, packet) in packets.iter().take(room) {
                self.shared.highest_serial.note(*serial);
                let id = PacketId::Stored(*serial);
                let payload = self.entries.push(queue, id, packet.content, packet.identifier);
                payload.fill(0);
                let _ = std::io::Read::read(&mut &packet.payload[..], payload);
            }
            match queue {
                Queue::Replies(_) => found.replies = self.entries.len(),
                Queue::Mail(_) => found.mail_drained = packets.len() <= room,
            }
        }
        found
    }
}
