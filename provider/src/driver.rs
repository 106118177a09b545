//! The two threads that do the I/O of a [`StoreReader`] and a [`StoreWriter`].
//!
//! Each has its own connection, so that a lookup never waits for a write to reach the disk.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::mpsc::SyncSender;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use loopmix_base::clock::{Now, Stopwatch, WallClock};
use loopmix_base::threads::{join_within, spawn};
use loopmix_os::Doorbell;
use loopmix_router::{Counter, HostClock};

use super::account_sync::AccountSync;
use super::stats::ProviderStats;
use super::store_reader::StoreReader;
use super::store_writer::{Job, SCAN_INTERVAL, StoreWriter, WriterAction};
use crate::store::Store;

const LONGEST_SLEEP: Duration = Duration::from_secs(1);

/// How long a stop waits for the last receipts. Without them, clients only get some copies.
const READER_PATIENCE: Duration = Duration::from_secs(1);
/// How long it waits for a store that gets nothing done: if that has mail to take and was sound
/// until the stop, and otherwise.
const WRITER_PATIENCE: Duration = Duration::from_secs(10);
const SHORT_PATIENCE: Duration = Duration::from_secs(3);

/// Dropping it stores what is in the spool, and stops the threads.
pub(super) struct StoreThreads {
    doorbell: Arc<Doorbell>,
    closing: Arc<AtomicBool>,
    jobs: SyncSender<Job>,
    stats: Arc<ProviderStats>,
    /// The writer's operations that have succeeded.
    successes: Arc<Counter>,
    /// The reader's, and then the writer's.
    threads: Vec<JoinHandle<()>>,
}

impl StoreThreads {
    /// Gives the reader and the writer a thread each, and a connection. Workers ring the `doorbell`.
    pub(super) fn start(
        (reader, writer): (StoreReader, StoreWriter),
        [mut for_reader, mut for_writer]: [Box<dyn Store>; 2],
        accounts: AccountSync,
        doorbell: Arc<Doorbell>,
        HostClock { stopwatch, wall }: HostClock,
    ) -> Result<Self> {
        let closing = Arc::new(AtomicBool::new(false));
        let successes = Arc::<Counter>::default();
        let mut started = Self {
            doorbell: Arc::clone(&doorbell),
            closing: Arc::clone(&closing),
            jobs: reader.jobs.clone(),
            stats: Arc::clone(&accounts.stats),
            successes: Arc::clone(&successes),
            threads: Vec::new(),
        };
        let read = move || read(reader, &mut *for_reader, &doorbell, &closing, stopwatch);
        started.threads.push(spawn("store-reader", read)?);
        let write =
            move || write(writer, &mut *for_writer, &accounts, &successes, stopwatch, &wall);
        started.threads.push(spawn("store-writer", write)?);
        Ok(started)
    }

    pub(super) fn check(&self) -> Result<()> {
        let all_alive = !self.threads.iter().any(JoinHandle::is_finished);
        ensure!(all_alive, "a thread of the provider panicked, which is a bug in loopmix");
        Ok(())
    }
}

impl Drop for StoreThreads {
    fn drop(&mut self) {
        let is_worth_waiting = self.stats.spooled() > 0 && self.stats.status().problem.is_none();
        let patience = if is_worth_waiting { WRITER_PATIENCE } else { SHORT_PATIENCE };
        let mut threads = std::mem::take(&mut self.threads).into_iter();
        self.closing.store(true, Release);
        self.doorbell.ring();
        join_within(Vec::from_iter(threads.next()), READER_PATIENCE, || {});

        let Some(writer) = threads.next() else { return };
        let mut is_told = false;
        let mut progress = (self.successes.get(), Instant::now());
        while !writer.is_finished() && progress.1.elapsed() < patience {
            is_told = is_told || self.jobs.try_send(Job::Stop).is_ok();
            std::thread::sleep(Duration::from_millis(1));
            if self.successes.get() != progress.0 {
                progress = (self.successes.get(), Instant::now());
            }
        }
        if !writer.is_finished() {
            log::warn!("the mail store has taken nothing for {patience:?}; stopping without it");
        }
    }
}

fn read(
    mut reader: StoreReader,
    store: &mut dyn Store,
    doorbell: &Doorbell,
    closing: &AtomicBool,
    stopwatch: Stopwatch,
) {
    loop {
        doorbell.clear();
        let is_closing = closing.load(Acquire);
        while let Some(operation) = reader.poll_operation(stopwatch.now()) {
            reader.handle_outcome(operation.perform(store));
        }
        if is_closing {
            return;
        }
        let _ = loopmix_os::wait_readable([doorbell.as_fd()], LONGEST_SLEEP);
    }
}

fn write(
    mut writer: StoreWriter,
    store: &mut dyn Store,
    accounts: &AccountSync,
    successes: &Counter,
    stopwatch: Stopwatch,
    clock: &WallClock,
) {
    while !writer.has_stopped() {
        match writer.poll_action(Now::read(stopwatch, clock)) {
            Some(WriterAction::Store(operation)) => {
                let outcome = operation.perform(store);
                successes.add(outcome.is_ok().into());
                writer.handle_outcome(outcome, stopwatch.now());
            }
            Some(WriterAction::SaveKeys) => accounts.save_keys(),
            None => {
                let pause = writer.poll_timeout().unwrap_or_default().since(stopwatch.now());
                // A worker that spools mail makes no system call to say so.
                if let Ok(job) = writer.jobs.recv_timeout(pause.min(SCAN_INTERVAL)) {
                    writer.handle_job(job);
                }
            }
        }
    }
}
