//! The store reader thread: it looks up stored mail for the workers, and passes their receipts on.
//!
//! It has its own connection, so it never waits for a write to reach the disk. No worker waits for it:
//! what it has not found in time is left out of the answer.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;
use std::sync::mpsc::SyncSender;
use std::time::Duration;

use anyhow::Result;
use loopmix_base::clock::{Moment, Stopwatch};
use loopmix_os::Doorbell;
use loopmix_protocol::link::SenderId;
use loopmix_router::{BATCH, Receiver, Sender, channel_within};

use super::Shared;
use super::entries::Entries;
use super::store_writer::Job;
use crate::store::{Queue, Serial, Store, StoredPacket, Want};

/// The most pulls of one worker that are looked up together.
pub(super) const MOST_LOOKUPS: usize = 256;

/// What can be on its way between one worker and the reader.
const LOOKUPS: usize = 8192;
const FOUND_PACKETS: usize = 4096;

/// A confirmed packet in a lookup: the number of its queue, and its serial number.
pub(super) const RECEIPT_BYTES: usize = 16;
pub(super) const MOST_RECEIPTS: usize = u8::MAX as usize;

const LONGEST_SLEEP: Duration = Duration::from_secs(1);

/// A pull of an account that has stored mail. Its bytes are the stored packets that it confirms.
#[derive(Clone, Copy)]
pub(super) struct Lookup {
    /// It rises with each lookup of a worker.
    pub(super) number: u64,
    pub(super) owner: SenderId,
    pub(super) has_reply_queue: bool,
    /// How many packets the answer has room for.
    pub(super) count: usize,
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
pub(super) fn connect(payload_bytes: usize, doorbell: &Arc<Doorbell>) -> (ToReader, ToWorker) {
    let entry_bytes = Entries::new(payload_bytes).entry_bytes();
    let most_receipts = MOST_RECEIPTS * RECEIPT_BYTES;
    let lookups =
        channel_within(LOOKUPS * 16 * RECEIPT_BYTES, LOOKUPS, most_receipts, Arc::clone(doorbell));
    let found = channel_within(
        FOUND_PACKETS * entry_bytes,
        LOOKUPS,
        BATCH * entry_bytes,
        Arc::clone(doorbell),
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
        let replies = (Queue::replies(self.owner), self.count.div_ceil(2));
        self.has_reply_queue
            .then_some(replies)
            .into_iter()
            .chain([(Queue::mail(self.owner), self.count)])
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

pub(super) struct StoreReader {
    pub(super) store: Box<dyn Store>,
    pub(super) workers: Vec<ToWorker>,
    pub(super) jobs: SyncSender<Job>,
    pub(super) shared: Arc<Shared>,
    pub(super) entries: Entries,
}

impl StoreReader {
    pub(super) fn run(mut self, doorbell: &Doorbell, stopwatch: Stopwatch) {
        loop {
            doorbell.clear();
            let is_closing = self.shared.stats.closing.load(Acquire);
            if self.serve(stopwatch.now()) > 0 {
                continue;
            } else if is_closing {
                let _ = self.jobs.send(Job::Stop);
                return;
            }
            let _ = loopmix_os::wait_readable([doorbell.as_fd()], LONGEST_SLEEP);
        }
    }

    /// Takes some lookups from each worker, and says how many.
    pub(super) fn serve(&mut self, now: Moment) -> usize {
        let mut served = 0;
        for worker in 0..self.workers.len() {
            let mut wanted = Vec::new();
            let mut confirmed = Vec::new();
            for _ in 0..MOST_LOOKUPS {
                let Some((lookup, receipts)) = self.workers[worker].lookups.try_recv() else {
                    break;
                };
                served += 1;
                let receipts = lookup.decode_receipts(receipts);
                // Once an answer has left, nobody is waiting for its mail.
                if lookup.count > 0 && now < lookup.due {
                    wanted
                        .push((lookup, Vec::from_iter(receipts.iter().map(|&(_, serial)| serial))));
                }
                confirmed.extend(receipts);
            }
            if !confirmed.is_empty() {
                // If the store writer has no room, the mail is sent again and confirmed again.
                let _ = self.jobs.try_send(Job::Delete(confirmed));
            }
            if let Err(cause) = self.look_up(worker, &wanted) {
                self.shared.stats.store_failed(&cause);
            }
        }
        served
    }

    /// Each lookup comes with what it has confirmed, which may not be deleted yet.
    fn look_up(&mut self, worker: usize, wanted: &[(Lookup, Vec<Serial>)]) -> Result<()> {
        if wanted.is_empty() {
            return Ok(());
        }
        // One more than fits, to learn whether a queue has more.
        let wants = Vec::from_iter(wanted.iter().flat_map(|(lookup, skip)| {
            lookup.shares().map(|(queue, share)| Want {
                queue,
                count: share + 1,
                skip: skip.clone(),
            })
        }));
        let mut oldest = self.store.oldest(&Vec::from_iter(&wants))?.into_iter();
        for (lookup, _) in wanted {
            let found = self.select(lookup, &mut oldest);
            // A worker that is this far behind sends dummies, and counts the pull as late.
            let _ = self.workers[worker].found.try_send(found, self.entries.as_bytes());
        }
        Ok(())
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
            let room = share.min(lookup.count - self.entries.len());
            for (serial, packet) in packets.iter().take(room) {
                let payload = self.entries.push(queue, *serial, packet.content, packet.identifier);
                payload.fill(0);
                let _ = std::io::Read::read(&mut &packet.payload[..], payload);
            }
            if queue.is_replies {
                found.replies = self.entries.len();
            } else {
                found.mail_drained = packets.len() <= room;
            }
        }
        found
    }
}
