//! A provider's counters, and the health of its store.

use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;
use loopmix_database::Unavailable;
use loopmix_threads::lock;

use crate::dataplane::counter::Counter;
use crate::dataplane::counters::Counters;
use crate::status::MailStatus;

/// An overflow keeps the alarm up for this long.
const OVERFLOW_ALARM: Duration = Duration::from_secs(10);

/// What the provider's threads share. Each counter has one writer.
#[derive(Default)]
pub(crate) struct ProviderStats {
    pub(crate) frontend: CachePadded<Counters>,
    pub(crate) store_writer: CachePadded<Counters>,
    pub(crate) accounts: Counter,
    pub(super) first_version_users: Counter,
    pub(super) stored: Counter,
    pub(super) expired: Counter,
    pub(super) pulls: Counter,
    pub(super) late_pulls: Counter,
    /// With whether it is only that the store is out of reach.
    pub(super) problem: Mutex<Option<(String, bool)>>,
    pub(super) overflowed: Mutex<Option<Instant>>,
    /// The node has keys for the epoch that its clock shows, so that clock is about right.
    pub(super) clock_is_sound: AtomicBool,
    pub(super) closing: AtomicBool,
}

impl ProviderStats {
    pub(crate) fn status(&self) -> MailStatus {
        let overflow = lock(&self.overflowed).filter(|at| at.elapsed() < OVERFLOW_ALARM);
        let overflow =
            overflow.map(|_| "the store is too slow, and its buffer has overflowed".into());
        MailStatus {
            accounts: self.accounts.get(),
            link_v1_users: self.first_version_users.get(),
            stored: self.stored.get(),
            expired: self.expired.get(),
            pulls: self.pulls.get(),
            late_pulls: self.late_pulls.get(),
            problem: lock(&self.problem).clone().map(|(problem, _)| problem).or(overflow),
        }
    }

    pub(super) fn store_failed(&self, cause: &anyhow::Error) {
        let problem = Some((format!("{cause:#}"), cause.is::<Unavailable>()));
        if std::mem::replace(&mut *lock(&self.problem), problem.clone()) != problem {
            log::error!("the mail store is failing: {cause:#}");
        }
    }

    pub(super) fn store_recovered(&self) {
        if lock(&self.problem).take().is_some() {
            log::info!("the mail store takes mail again");
        }
    }

    /// An answer ends an outage, but says nothing of a full disk.
    pub(super) fn store_answered(&self) {
        if lock(&self.problem).as_ref().is_some_and(|(_, was_out_of_reach)| *was_out_of_reach) {
            self.store_recovered();
        }
    }
}
