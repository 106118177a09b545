//! The wall clock for what cannot be undone. It believes a step only once that has lasted.

use std::time::{Duration, SystemTime};

use super::{Moment, Now};

/// Two readings agree if the clocks have moved apart by less than this between them.
const TOLERANCE: Duration = Duration::from_secs(1);

/// Follows the wall clock, and checks it against the monotonic one.
///
/// A clock that steps and is put right within the probation never moves the bounds past the true time.
#[derive(Clone, Debug)]
pub struct SettledClock {
    probation: Duration,
    /// The last reading that was believed.
    believed: Option<Now>,
    /// The first of the readings since then that agree with each other.
    on_probation: Option<Now>,
}

/// The span in which the true time lies, if either the wall clock or the belief about it is right.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TimeBounds {
    /// Delete or give up by this. There is none until a first reading has lasted.
    pub earliest: Option<SystemTime>,
    /// Date by this whatever will expire.
    pub latest: SystemTime,
}

impl SettledClock {
    /// One that believes nothing yet, since a process may start while its clock is wrong.
    pub fn new(probation: Duration) -> Self {
        Self { probation, believed: None, on_probation: None }
    }

    /// One that believes `now`, because something else vouches for it.
    pub fn believing(probation: Duration, now: Now) -> Self {
        Self { believed: Some(now), ..Self::new(probation) }
    }

    /// Takes a reading.
    pub fn read(&mut self, now: Now) -> TimeBounds {
        if self.believed.is_some_and(|believed| agrees(believed, now)) || self.has_lasted(now) {
            *self = Self::believing(self.probation, now);
        }
        let believed = self.believed.map(|believed| project(believed, now.moment));
        TimeBounds {
            earliest: believed.map(|time| time.min(now.wall)),
            latest: believed.map_or(now.wall, |time| time.max(now.wall)),
        }
    }

    fn has_lasted(&mut self, now: Now) -> bool {
        let first = self.on_probation.filter(|&first| agrees(first, now)).unwrap_or(now);
        self.on_probation = Some(first);
        now.moment.since(first.moment) >= self.probation
    }
}

/// What the wall clock shows at `moment`, if it has not stepped since the `earlier` reading.
fn project(earlier: Now, moment: Moment) -> SystemTime {
    earlier.wall + moment.since(earlier.moment)
}

fn agrees(earlier: Now, now: Now) -> bool {
    let apart = now.wall.duration_since(project(earlier, now.moment));
    apart.unwrap_or_else(|behind| behind.duration()) < TOLERANCE
}

#[cfg(test)]
mod tests {
    use super::*;

    const PROBATION: Duration = Duration::from_secs(60);

    fn at(uptime: u64, wall: u64) -> Now {
        let moment = Moment::default().plus(Duration::from_secs(uptime));
        Now { moment, wall: SystemTime::UNIX_EPOCH + Duration::from_secs(wall) }
    }

    fn between(earliest: u64, latest: u64) -> TimeBounds {
        TimeBounds { earliest: Some(at(0, earliest).wall), latest: at(0, latest).wall }
    }

    #[test]
    fn a_step_either_way_widens_the_bounds_until_it_has_lasted() {
        let mut clock = SettledClock::believing(PROBATION, at(0, 1000));
        assert_eq!(clock.read(at(1, 9001)), between(1001, 9001));
        assert_eq!(clock.read(at(2, 1002)), between(1002, 1002));
        assert_eq!(clock.read(at(3, 503)), between(503, 1003));
        // Another step starts the probation again.
        assert_eq!(clock.read(at(62, 9062)), between(1062, 9062));
        assert_eq!(clock.read(at(121, 9121)), between(1121, 9121));
        assert_eq!(clock.read(at(122, 9122)), between(9122, 9122));
    }

    #[test]
    fn the_first_reading_is_on_probation_too() {
        let mut clock = SettledClock::new(PROBATION);
        assert_eq!(clock.read(at(0, 9000)).earliest, None);
        assert_eq!(clock.read(at(60, 1060)).earliest, None);
        assert_eq!(clock.read(at(120, 1120)), between(1120, 1120));
    }
}
