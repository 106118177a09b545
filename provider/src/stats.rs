//! A provider's counters, and the health of its store.

use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crossbeam_utils::CachePadded;
use loopmix_base::clock::Moment;
use loopmix_base::database::Unavailable;
use loopmix_base::threads::lock;
use loopmix_router::Counter;
use serde::{Deserialize, Serialize};

/// An overflow keeps the alarm up for this long.
const OVERFLOW_ALARM: Duration = Duration::from_secs(10);

/// A provider's accounts and mailboxes, in totals.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct MailStatus {
    /// Registered users.
    pub accounts: u64,
    /// Those of them that have used version 1 of the link formats in a live epoch.
    pub link_v1_users: u64,
    /// Packets in mailboxes now.
    pub stored: u64,
    /// Packets that were written to the store, since no pull had collected them in time.
    pub written: u64,
    /// Packets that were deleted unread, for their age.
    pub expired: u64,
    /// Packets that the store had taken, and no longer had after a failover.
    pub lost: u64,
    /// Pulls that were answered.
    pub pulls: u64,
    /// Those that got no stored mail because the store was too slow.
    pub late_pulls: u64,
    /// Datagrams of answers that could not be sent. The next pull makes them good.
    pub unsent_answers: u64,
    /// Why the store last failed, until it works again.
    pub problem: Option<String>,
}

/// What can be wrong with a store, in the order in which it is reported. Each comes and goes by
/// itself, since one connection can work while the other does not.
#[derive(Clone, Copy)]
pub(super) enum Trouble {
    Writing,
    Reading,
    /// A call has not returned.
    Stall,
}

/// One worker's counters.
#[derive(Default)]
pub(super) struct WorkerStats {
    pub(super) pulls: Counter,
    pub(super) late_pulls: Counter,
    /// Packets that it has put in the spool, and those that it has freed on a receipt.
    pub(super) spooled: Counter,
    pub(super) collected: Counter,
}

/// The store writer's counters.
#[derive(Default)]
pub(crate) struct WriterStats {
    pub(crate) heartbeat: Counter,
    /// Packets in the store now.
    pub(super) stored: Counter,
    /// Packets that were in the spool at the start, and those that have gone from there to the store.
    pub(super) recovered: Counter,
    pub(super) moved: Counter,
    pub(super) expired: Counter,
    pub(super) lost: Counter,
}

/// What the provider's threads share. Each counter has one writer.
#[derive(Default)]
pub struct ProviderStats {
    pub(super) workers: Box<[CachePadded<WorkerStats>]>,
    pub(crate) writer: CachePadded<WriterStats>,
    pub(crate) accounts: Counter,
    pub(super) first_version_users: Counter,
    /// Rises when the store reader begins a call, and when that ends. So it is odd meanwhile.
    pub(super) reader_calls: Counter,
    /// One for each [`Trouble`].
    problems: Mutex<[Option<String>; 3]>,
    /// Whether the store writer's problem is more than that the store is out of reach.
    pub(super) store_refuses: AtomicBool,
    /// A worker sets this when it finds the spool full, and the control thread clears it.
    pub(super) has_overflowed: AtomicBool,
    overflow_alarm_until: Mutex<Option<Moment>>,
    /// The node has keys for the epoch that its clock shows, so that clock is about right.
    pub(super) clock_is_sound: AtomicBool,
}

impl ProviderStats {
    pub(super) fn new(workers: usize) -> Self {
        Self { workers: (0..workers).map(|_| CachePadded::default()).collect(), ..Self::default() }
    }

    pub fn status(&self) -> MailStatus {
        let overflow = (self.has_overflowed.load(Relaxed)
            || lock(&self.overflow_alarm_until).is_some())
        .then(|| "the store is too slow, and the spool is full; raise `users.buffer`".into());
        let WriterStats { stored, moved, expired, lost, .. } = &*self.writer;
        MailStatus {
            accounts: self.accounts.get(),
            link_v1_users: self.first_version_users.get(),
            stored: stored.get() + self.spooled(),
            written: moved.get(),
            expired: expired.get(),
            lost: lost.get(),
            pulls: self.total(|worker| &worker.pulls),
            late_pulls: self.total(|worker| &worker.late_pulls),
            unsent_answers: 0,
            problem: foremost(&lock(&self.problems)).or(overflow),
        }
    }

    /// Raises the alarm for a full spool, or lets it lapse.
    pub(super) fn time_overflow_alarm(&self, now: Moment) {
        let mut until = lock(&self.overflow_alarm_until);
        if self.has_overflowed.swap(false, Relaxed) {
            *until = Some(now.plus(OVERFLOW_ALARM));
        }
        until.take_if(|until| now >= *until);
    }

    fn total(&self, counter: fn(&WorkerStats) -> &Counter) -> u64 {
        self.workers.iter().map(|worker| counter(worker).get()).sum()
    }

    /// The packets in the spool.
    pub(super) fn spooled(&self) -> u64 {
        let gone = self.total(|worker| &worker.collected) + self.writer.moved.get();
        (self.total(|worker| &worker.spooled) + self.writer.recovered.get()).saturating_sub(gone)
    }

    pub(super) fn has(&self, trouble: Trouble) -> bool {
        lock(&self.problems)[trouble as usize].is_some()
    }

    /// Sets or clears one kind of problem, and logs what that changes.
    pub(super) fn report(&self, trouble: Trouble, problem: Option<String>) {
        let mut problems = lock(&self.problems);
        if problems[trouble as usize] == problem {
            return;
        }
        let before = foremost(&problems);
        problems[trouble as usize] = problem;
        match foremost(&problems) {
            after if after == before => {}
            Some(cause) => log::error!("the mail store is failing: {cause}"),
            None => log::info!("the mail store takes mail again"),
        }
    }

    /// For the store writer.
    pub(super) fn store_failed(&self, cause: &anyhow::Error) {
        self.store_refuses.store(!cause.is::<Unavailable>(), Relaxed);
        self.report(Trouble::Writing, Some(format!("{cause:#}")));
    }

    pub(super) fn store_recovered(&self) {
        self.store_refuses.store(false, Relaxed);
        self.report(Trouble::Writing, None);
    }

    /// An answer ends an outage, but says nothing of a full disk.
    pub(super) fn store_answered(&self) {
        if !self.store_refuses.load(Relaxed) {
            self.store_recovered();
        }
    }
}

fn foremost(problems: &[Option<String>; 3]) -> Option<String> {
    problems.iter().flatten().next().cloned()
}
