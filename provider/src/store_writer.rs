//! The store writer thread. It moves mail from the spool to the store, with group commit: one
//! transaction takes all that is due. It also deletes mail, and saves the users' totals and keys.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::Result;
use loopmix_base::clock::{Moment, Stopwatch, WallClock};
use loopmix_base::threads::{Backoff, lock};
use loopmix_crypto::SecureRng;
use loopmix_os::sizing::spool::HOLD;
use loopmix_protocol::link::SenderId;
use rand::RngExt;

use super::Shared;
use super::account::Account;
use super::registry::Registry;
use crate::store::{Batch, Queue, Serial, Store, Usage};

/// The most packets, and the most totals, in one transaction.
pub(crate) const MOST_ROWS: usize = 16_384;

/// How often it looks through the spool.
const SCAN_INTERVAL: Duration = Duration::from_millis(50);
const EXPIRY_INTERVAL: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(1);

/// How long a provider that is stopping waits for its store to come back.
const LAST_CHANCE: Duration = Duration::from_secs(10);

pub(super) enum Job {
    Delete(Vec<(Queue, Serial)>),
    /// Write the mail that is due and the totals, and then drop this.
    Flush(Sender<()>),
    Stop,
}

pub(super) struct StoreWriter {
    pub(super) store: Box<dyn Store>,
    shared: Arc<Shared>,
    registry: Arc<Mutex<Registry>>,
    clock: WallClock,
    /// A batch that has failed, with the slots of its mail. It is tried until it succeeds.
    pending: Option<(Batch, Vec<usize>)>,
    /// Totals that are due to be written, a batch at a time.
    usage: Vec<(SenderId, Usage)>,
    /// A deletion has failed, and may yet have been committed.
    must_recount: bool,
    rng: SecureRng,
}

impl StoreWriter {
    /// The `registry` must have the accounts already.
    pub(super) fn new(
        store: Box<dyn Store>,
        shared: Arc<Shared>,
        registry: Arc<Mutex<Registry>>,
        clock: WallClock,
    ) -> Result<Self> {
        let rng = SecureRng::new();
        let mut writer = Self {
            store,
            shared,
            registry,
            clock,
            pending: None,
            usage: Vec::new(),
            must_recount: false,
            rng,
        };
        writer.recount()?;
        let Shared { accounts, spool, stats, .. } = &*writer.shared;
        for queue in spool.due_queues() {
            accounts
                .numbered(queue.owner)
                .inspect(|account| account.backlog(queue).spooled.increment());
            stats.writer.recovered.add(1);
        }
        Ok(writer)
    }

    pub(super) fn run(mut self, jobs: &Receiver<Job>, stopwatch: Stopwatch) {
        let usage_interval = self.shared.settings.usage_interval.0;
        let mut next_scan = Instant::now();
        let mut next_expiry = Instant::now();
        let mut next_usage_write = Instant::now() + usage_interval;
        let mut backoff = Backoff::default();
        let mut is_stopping = false;
        while !is_stopping {
            self.shared.stats.writer.heartbeat.add(1);
            let first = match jobs
                .recv_timeout(next_scan.min(next_expiry).saturating_duration_since(Instant::now()))
            {
                Err(RecvTimeoutError::Disconnected) => Some(Job::Stop),
                first => first.ok(),
            };
            let mut confirmed = Vec::new();
            let mut flushes = Vec::new();
            for job in first.into_iter().chain(jobs.try_iter().take(MOST_ROWS / 256)) {
                match job {
                    Job::Delete(packets) => confirmed.extend(packets),
                    Job::Flush(done) => flushes.push(done),
                    Job::Stop => is_stopping = true,
                }
            }
            // Deletions commit first and apart, since on a full disk they are the way out.
            self.delete(&confirmed);
            if !flushes.is_empty() || Instant::now() >= next_usage_write {
                self.take_usage();
                next_usage_write = Instant::now() + usage_interval;
            }
            if !flushes.is_empty() {
                let _ = self.write_all(stopwatch.now());
            }
            if Instant::now() >= next_scan {
                let pause = match self.write_some(stopwatch.now()) {
                    Ok(has_more) => {
                        backoff = Backoff::default();
                        if has_more { Duration::ZERO } else { SCAN_INTERVAL }
                    }
                    Err(()) => {
                        backoff.fail();
                        backoff.pause(LONGEST_RETRY)
                    }
                };
                next_scan = Instant::now() + pause;
            }
            if Instant::now() >= next_expiry && !self.expire_mail() {
                lock(&self.registry).save_keys();
                next_expiry = Instant::now() + EXPIRY_INTERVAL;
            }
        }
        lock(&self.registry).save_keys();
        self.empty_spool(stopwatch.now());
    }

    /// What it cannot write stays in the spool for the next start.
    fn empty_spool(&mut self, now: Moment) {
        self.take_usage();
        let start = Instant::now();
        while self.write_all(now.plus(2 * HOLD)).is_err() {
            if start.elapsed() > LAST_CHANCE || self.shared.stats.store_refuses.load(Relaxed) {
                return log::warn!(
                    "some mail is only in the spool; start the provider again before any reboot"
                );
            }
            std::thread::sleep(LONGEST_RETRY / 5);
        }
    }

    /// A store that has been failing must not make this grow without end.
    fn take_usage(&mut self) {
        if self.usage.len() < self.shared.accounts.places() as usize {
            self.usage.extend(self.shared.accounts.iter().filter_map(Account::take_usage));
        }
    }

    fn write_all(&mut self, now: Moment) -> Result<(), ()> {
        while self.write_some(now)? {}
        Ok(())
    }

    /// Commits one batch, and says whether more may be due. An error has been reported.
    pub(super) fn write_some(&mut self, now: Moment) -> Result<bool, ()> {
        let is_retry = self.pending.is_some();
        let (batch, slots) = self.pending.take().unwrap_or_else(|| self.next_batch(now));
        let Shared { accounts, spool, stats, .. } = &*self.shared;
        if batch.mail.is_empty() && batch.usage.is_empty() {
            return Ok(false);
        }
        if let Err(cause) = self.store.commit(&batch, self.clock.now()) {
            stats.store_failed(&cause);
            self.pending = Some((batch, slots));
            return Err(());
        }
        let mut registry = lock(&self.registry);
        for (&slot, &(queue, _)) in slots.iter().zip(&batch.mail) {
            registry.note_stored(queue);
            spool.finish_moving(slot, queue, accounts);
        }
        stats.writer.moved.add(slots.len());
        stats.writer.stored.add(slots.len());
        if is_retry || !slots.is_empty() {
            stats.store_recovered();
        }
        Ok(is_retry || slots.len() == MOST_ROWS || !self.usage.is_empty())
    }

    fn next_batch(&mut self, now: Moment) -> (Batch, Vec<usize>) {
        let moving =
            self.shared.spool.start_moving(self.shared.stats.workers.len(), now, MOST_ROWS);
        let (slots, mail) =
            moving.into_iter().map(|(slot, queue, packet)| (slot, (queue, packet))).unzip();
        let usage = self.usage.split_off(self.usage.len().saturating_sub(MOST_ROWS));
        (Batch { token: self.rng.random(), mail, usage }, slots)
    }

    pub(super) fn delete(&mut self, confirmed: &[(Queue, Serial)]) {
        if !confirmed.is_empty() {
            let deleted = self.store.delete(confirmed);
            self.note_removed(deleted, |_| {});
        }
    }

    /// Returns whether there may be more to expire. A clock that has jumped expires nothing.
    fn expire_mail(&mut self) -> bool {
        if !self.shared.stats.clock_is_sound.load(Relaxed) {
            return false;
        }
        let expired = self.store.expire(self.clock.now() - self.shared.settings.expiry.0);
        if expired.is_ok() {
            self.shared.stats.store_answered();
        }
        let is_working = expired.is_ok();
        let count = self.note_removed(expired, Account::count_expiry);
        self.shared.stats.writer.expired.add(count);
        // A pending batch may be in the store already, and would then be counted twice.
        if self.must_recount && is_working && self.pending.is_none() {
            self.must_recount = self.recount().is_err();
        }
        count > 0
    }

    /// `removed` has the number of each packet's queue. Returns how many they are.
    fn note_removed(
        &mut self,
        removed: Result<Vec<SenderId>>,
        tell_owner: impl Fn(&Account),
    ) -> usize {
        let stats = &self.shared.stats;
        self.must_recount |= removed.is_err();
        let queues = removed.inspect_err(|cause| stats.store_failed(cause)).unwrap_or_default();
        if !queues.is_empty() {
            let mut registry = lock(&self.registry);
            queues.iter().for_each(|&number| {
                registry.note_removed(number).into_iter().for_each(&tell_owner)
            });
            stats.writer.stored.set(stats.writer.stored.get().saturating_sub(queues.len() as u64));
        }
        queues.len()
    }

    fn recount(&mut self) -> Result<()> {
        let sizes = self.store.queue_sizes()?;
        self.shared.stats.writer.stored.set(sizes.values().copied().map(u64::from).sum());
        lock(&self.registry).set_stored(sizes);
        Ok(())
    }
}
