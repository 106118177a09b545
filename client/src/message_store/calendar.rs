//! The time by which mail is dated, given up and deleted.
//!
//! It runs with the monotonic clock. It moves to the wall clock only while the provider answers,
//! which a provider does not if the two disagree, and after a step only once that has lasted.

use std::ops::RangeInclusive;
use std::time::{Duration, SystemTime};

use loopmix_base::clock::{Moment, Now, SettledClock};
use loopmix_protocol::{Epoch, EpochLength};

/// How long a step of the wall clock must last, to be believed.
pub(super) const PROBATION: Duration = Duration::from_secs(120);

/// A smaller move is drift, which upsets no wait.
const STEP: Duration = Duration::from_secs(1);

pub(crate) struct Calendar {
    clock: SettledClock,
    /// At first, the reading at start-up.
    believed: Now,
    is_settled: bool,
    epoch_length: EpochLength,
}

/// One reading of the [`Calendar`].
#[derive(Clone, Copy, Debug)]
pub(crate) struct Date {
    /// Its wall time follows no step that has not lasted.
    pub(crate) now: Now,
    /// Until the calendar has settled, `now` can be compared only with times of this run.
    pub(crate) is_settled: bool,
    /// What the wall clock shows.
    pub(crate) shown: SystemTime,
    pub(crate) epoch_length: EpochLength,
}

/// Takes times from one reckoning to another, in which `from` is called `to`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Shift {
    pub(crate) from: SystemTime,
    pub(crate) to: SystemTime,
}

impl Calendar {
    pub(crate) fn new(epoch_length: EpochLength, start: Now) -> Self {
        let clock = SettledClock::believing(PROBATION, start);
        Self { clock, believed: start, is_settled: false, epoch_length }
    }

    pub(crate) fn read(&self, now: Now) -> Date {
        let wall = self.believed.wall + now.moment.since(self.believed.moment);
        let Self { is_settled, epoch_length, .. } = *self;
        Date { now: Now { wall, ..now }, is_settled, shown: now.wall, epoch_length }
    }

    /// Takes a time that the provider agrees with. Says so if the calendar settles or steps.
    pub(super) fn follow(&mut self, now: Now) -> Option<Shift> {
        let bounds = self.clock.read(now);
        if bounds.earliest != Some(bounds.latest) {
            return None;
        }
        let before = self.read(now);
        self.believed = now;
        self.is_settled = true;
        let is_news = !before.is_settled || before.earliest() + STEP < before.latest();
        is_news.then_some(Shift { from: before.now.wall, to: now.wall })
    }
}

impl Date {
    /// The time by which stored data may be deleted, if there is one yet.
    pub(crate) fn settled(self) -> Option<SystemTime> {
        self.is_settled.then(|| self.earliest())
    }

    /// The time with which to stamp what will be deleted when it is old.
    pub(crate) fn latest(self) -> SystemTime {
        self.now.wall.max(self.shown)
    }

    /// The current epoch is one of these.
    pub(crate) fn epochs(self) -> RangeInclusive<Epoch> {
        self.earliest_epoch()..=self.epoch_length.epoch_at(self.latest())
    }

    pub(crate) fn earliest_epoch(self) -> Epoch {
        self.epoch_length.epoch_at(self.earliest())
    }

    pub(super) fn after(self, wait: Duration) -> Moment {
        self.now.moment.plus(wait)
    }

    fn earliest(self) -> SystemTime {
        self.now.wall.min(self.shown)
    }
}

impl Shift {
    pub(super) fn apply(self, time: SystemTime) -> SystemTime {
        let shifted = match time.duration_since(self.from) {
            Ok(later) => self.to.checked_add(later),
            Err(earlier) => self.to.checked_sub(earlier.duration()),
        };
        shifted.unwrap_or(time)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixture::start;

    const DAY_MS: i64 = 86_400_000;

    #[test]
    fn neither_a_first_reading_nor_a_brief_step_can_delete_anything_or_stamp_it_as_old() {
        for error in [DAY_MS, -DAY_MS] {
            let mut calendar = Calendar::new(EpochLength::DEFAULT, start().with_wall_offset(error));
            calendar.follow(start());
            assert_eq!(calendar.read(start()).settled(), None);
            assert!(calendar.read(start()).latest() >= start().wall);

            let now = start().plus(PROBATION);
            calendar.follow(now);
            let wrong = now.with_wall_offset(error);
            calendar.follow(wrong);
            let date = calendar.read(wrong);
            assert_eq!(date.now, now);
            assert!(date.settled().unwrap() <= now.wall && date.latest() >= now.wall);
        }
    }
}
