//! A worker's part in serving users. It keeps the workers' rules: no allocation, no lock, no waiting.
//!
//! ```text
//! datagram -> find the account -> open the seal -> rate limit -> replay check -> packet, or pull
//! pull -> receipts -> a fixed wait -> gather mail -> seal -> send
//! mail -> quota -> spool
//! ```

mod answers;
mod intake;
mod key_agreement;
#[cfg(test)]
mod store_tests;
#[cfg(test)]
mod test_harness;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use arrayvec::ArrayVec;
use loopmix_base::clock::{Moment, Now};
use loopmix_crypto::{Kernel, SecureRng};
use loopmix_os::sizing::spool::serves_pulls;
use loopmix_os::{Frame, FramePool};
use loopmix_protocol::Traffic;
use loopmix_protocol::user::MailboxId;
use loopmix_router::{
    Admission, BATCH, Counters, DropReason, LastHop, LiveEpoch, Mail, Queue, Snapshot,
};

use self::answers::Answers;
use self::key_agreement::KeyAgreement;
use super::rate_limit::Bucket;
use super::shared::Shared;
use super::spool::Cursor;
use super::stats::WorkerStats;
use super::store_reader::ToReader;

/// One worker's [`LastHop`].
pub struct Service {
    shared: Arc<Shared>,
    worker: usize,
    cursor: Cursor,
    key_agreement: KeyAgreement,
    answers: Answers,
    echoes: Bucket,
    /// What the wall clock would have shown at the first [`Moment`].
    clock_origin: SystemTime,
}

impl Service {
    pub(super) fn new(
        shared: Arc<Shared>,
        worker: usize,
        kernel: Kernel,
        reader: ToReader,
        rng: SecureRng,
    ) -> Self {
        Self {
            cursor: shared.spool.cursor(worker, shared.stats.workers.len()),
            key_agreement: KeyAgreement::new(kernel),
            answers: Answers::new(shared.geometry, reader, rng),
            echoes: Bucket::default(),
            clock_origin: SystemTime::UNIX_EPOCH,
            shared,
            worker,
        }
    }

    fn stats(&self) -> &WorkerStats {
        &self.shared.stats.workers[self.worker]
    }
}

impl LastHop for Service {
    fn begin_turn(&mut self, now: Now) {
        self.clock_origin = now.wall - now.moment.since(Moment::default());
    }

    fn admit(
        &mut self,
        frames: &mut [Frame],
        pool: &FramePool,
        snapshot: &Snapshot,
        now: Moment,
    ) -> ArrayVec<Result<Admission, DropReason>, BATCH> {
        self.take_in(frames, pool, snapshot, now)
    }

    fn deliver(
        &mut self,
        mailbox: &MailboxId,
        mail: Mail,
        arrival: Moment,
        epoch: &LiveEpoch,
    ) -> Result<(), DropReason> {
        let Shared { accounts, spool, settings, stats, .. } = &*self.shared;
        let (account, queue) =
            accounts.queue_for(mailbox, mail.content).ok_or(DropReason::UnknownMailbox)?;
        let backlog = account.backlog(queue);
        let stored = backlog.stored.get();
        let Traffic { pull_interval, pull_size, .. } = epoch.topology.parameters().clients;
        let is_online = account.is_online(arrival);
        // Behind more than one pull of stored mail, it would only wait in the spool for nothing.
        let for_pulls = is_online && serves_pulls(pull_interval) && stored <= pull_size.into();
        let refusal = if stored.saturating_add(backlog.spooled.get()) >= settings.quota {
            DropReason::MailboxFull
        } else if spool.put(&mut self.cursor, (account, queue), &mail, arrival, for_pulls) {
            account.unsaved.received.increment();
            self.stats().spooled.add(1);
            return Ok(());
        } else {
            stats.has_overflowed.store(true, Relaxed);
            if stats.store_refuses.load(Relaxed) {
                DropReason::StoreFailed
            } else {
                DropReason::StoreBehind
            }
        };
        account.count_refusal();
        Err(refusal)
    }

    /// Wakes the store reader, and agrees a batch of keys if any are wanted.
    fn end_intake(&mut self, snapshot: &Snapshot, now: Moment) -> bool {
        self.answers.notify_reader();
        self.key_agreement.end_turn(&self.shared.accounts, snapshot, now)
    }

    fn answer(
        &mut self,
        queue: &mut dyn Queue,
        snapshot: &Snapshot,
        counters: &Counters,
        now: Moment,
    ) -> bool {
        self.answer_due(queue, snapshot, counters, now)
    }

    fn next_turn(&self, snapshot: &Snapshot, now: Moment) -> Option<Moment> {
        self.answers.next_turn(now).into_iter().chain(self.key_agreement.next_turn(snapshot)).min()
    }
}
