//! The store writer thread. It uses group commit: one transaction takes all the deliveries that
//! have queued up.

use std::sync::atomic::Ordering;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::Result;
use loopmix_clock::WallClock;
use loopmix_crypto::SecureRng;
use loopmix_database::Unavailable;
use loopmix_protocol::link::SenderId;
use loopmix_store::{Batch, Queue, Serial, Store, StoredPacket, Usage};
use loopmix_threads::{Backoff, lock};
use rand::RngExt;

use super::ProviderStats;
use super::account_registry::Registry;
use crate::config::UsersSection;
use crate::dataplane::drop_reason::DropReason;

/// The most jobs in one transaction.
pub(crate) const MOST_JOBS: usize = 16_384;

const EXPIRY_INTERVAL: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(1);

/// How long a provider that is stopping waits for its store to come back.
const LAST_CHANCE: Duration = Duration::from_secs(10);

pub(super) enum Job {
    Deliver(Queue, StoredPacket),
    Delete(Vec<(Queue, Serial)>),
    /// Write the totals, and then drop this.
    WriteUsage(Sender<()>),
}

pub(super) struct StoreWriter {
    pub(super) store: Box<dyn Store>,
    settings: UsersSection,
    registry: Arc<Mutex<Registry>>,
    clock: WallClock,
    stats: Arc<ProviderStats>,
    /// Usage that is due to be written, a batch at a time.
    usage: Vec<(SenderId, Usage)>,
    give_up: Option<Instant>,
    rng: SecureRng,
}

impl StoreWriter {
    pub(super) fn new(
        store: Box<dyn Store>,
        settings: UsersSection,
        registry: Arc<Mutex<Registry>>,
        clock: WallClock,
        stats: Arc<ProviderStats>,
    ) -> Self {
        Self {
            store,
            settings,
            registry,
            clock,
            stats,
            usage: Vec::new(),
            give_up: None,
            rng: SecureRng::new(),
        }
    }

    /// Runs until the frontend has gone and every job is done.
    pub(super) fn run(mut self, jobs: &Receiver<Job>) {
        let mut next_expiry = Instant::now();
        let mut next_usage_write = Instant::now() + self.settings.usage_interval.0;
        loop {
            self.stats.store_writer.heartbeat.add(1);
            let idle = if self.usage.is_empty() {
                next_expiry.saturating_duration_since(Instant::now())
            } else {
                Duration::ZERO
            };
            match jobs.recv_timeout(idle) {
                Ok(first) => self.work([first].into_iter().chain(jobs.try_iter().take(MOST_JOBS))),
                Err(RecvTimeoutError::Timeout) => self.work(std::iter::empty()),
                Err(RecvTimeoutError::Disconnected) => break,
            }
            if Instant::now() >= next_usage_write && self.usage.is_empty() {
                self.usage = lock(&self.registry).take_usage();
                next_usage_write = Instant::now() + self.settings.usage_interval.0;
            }
            if Instant::now() >= next_expiry && !self.expire_mail() {
                next_expiry = Instant::now() + EXPIRY_INTERVAL;
            }
        }
        self.write_all_usage();
    }

    fn write_all_usage(&mut self) {
        let latest = lock(&self.registry).take_usage();
        self.write_usage();
        self.usage = latest;
        self.write_usage();
    }

    fn write_usage(&mut self) {
        while !self.usage.is_empty() {
            self.work(std::iter::empty());
        }
    }

    /// Deletions commit first and apart, since on a full disk they are the way out.
    pub(super) fn work(&mut self, jobs: impl Iterator<Item = Job>) {
        let usage = self.usage.split_off(self.usage.len().saturating_sub(MOST_JOBS));
        let mut batch = Batch { token: self.rng.random(), mail: Vec::new(), usage };
        let mut confirmed = Vec::new();
        let mut readers = Vec::new();
        for job in jobs {
            match job {
                Job::Deliver(queue, packet) => batch.mail.push((queue, packet)),
                Job::Delete(packets) => confirmed.extend(packets),
                Job::WriteUsage(reader) => readers.push(reader),
            }
        }
        if !confirmed.is_empty() {
            let deleted = self.persist(|store| store.delete(&confirmed));
            self.count_removed(deleted.unwrap_or(0));
        }
        if !batch.mail.is_empty() || !batch.usage.is_empty() {
            let quota = self.settings.quota;
            let now = self.clock.now();
            let stored = self.persist(|store| store.commit(&batch, quota, now));
            self.account_for(batch, stored);
        }
        if !readers.is_empty() {
            self.write_all_usage();
        }
    }

    fn account_for(&self, batch: Batch, stored: Option<Vec<bool>>) {
        let stats = &self.stats;
        let mut registry = lock(&self.registry);
        let Some(stored) = stored else {
            stats.store_writer.dropped(DropReason::StoreFailed).add(batch.mail.len());
            let refused = Usage { over_quota: 1, ..Usage::default() };
            batch.mail.iter().for_each(|(queue, _)| registry.charge(queue.owner, refused));
            for (user, used) in batch.usage {
                registry.hold_usage(user, used);
            }
            return;
        };
        for (&(queue, _), &fits) in batch.mail.iter().zip(&stored) {
            registry.charge(
                queue.owner,
                Usage { received: fits.into(), over_quota: (!fits).into(), ..Usage::default() },
            );
        }
        let count = stored.iter().filter(|&&fits| fits).count();
        stats.stored.add(count);
        stats.store_writer.delivered.add(count);
        stats
            .store_writer
            .dropped(DropReason::MailboxFull)
            .add(batch.mail.len().saturating_sub(count));
        if count > 0 {
            stats.store_recovered();
        }
    }

    /// Tries until the store is available. Meanwhile new mail waits in the channel.
    fn persist<T>(&mut self, attempt: impl Fn(&mut dyn Store) -> Result<T>) -> Option<T> {
        let mut backoff = Backoff::default();
        loop {
            let cause = match attempt(&mut *self.store) {
                Ok(result) => return Some(result),
                Err(cause) => cause,
            };
            self.stats.store_failed(&cause);
            let closing = self.stats.closing.load(Ordering::Acquire);
            let out_of_time = closing
                && Instant::now() > *self.give_up.get_or_insert(Instant::now() + LAST_CHANCE);
            if out_of_time || !cause.is::<Unavailable>() {
                return None;
            }
            backoff.fail();
            std::thread::sleep(backoff.pause(LONGEST_RETRY));
        }
    }

    /// Returns whether there may be more to expire. A clock that has jumped expires nothing.
    fn expire_mail(&mut self) -> bool {
        if !self.stats.clock_is_sound.load(Ordering::Relaxed) {
            return false;
        }
        let expired = self.store.expire(self.clock.now() - self.settings.expiry.0);
        if expired.is_ok() {
            self.stats.store_answered();
        }
        let queues =
            expired.inspect_err(|cause| self.stats.store_failed(cause)).unwrap_or_default();
        let mut registry = lock(&self.registry);
        for number in &queues {
            if let Some(owner) = registry.owner_of(*number) {
                registry.charge(owner, Usage { expired: 1, ..Usage::default() });
            }
        }
        let count = queues.len();
        self.stats.expired.add(count);
        self.count_removed(count);
        count > 0
    }

    fn count_removed(&self, count: usize) {
        self.stats.stored.set(self.stats.stored.get().saturating_sub(count as u64));
    }
}
