//! The wall clock by which keys are erased. It ignores a forward step until that has lasted.

use std::time::{Duration, SystemTime};

use loopmix_base::clock::Moment;

/// The wall clock, except that a step forwards is believed only once it has lasted. Erasing cannot
/// be undone, so a clock that jumps ahead and is put right must not cost the node its keys.
pub(super) struct KeyExpiryClock {
    probation: Duration,
    /// When the node started, as far as we believe.
    origin: SystemTime,
    agreed_at: Moment,
}

impl KeyExpiryClock {
    pub(super) fn new(probation: Duration, wall: SystemTime, now: Moment) -> Self {
        Self { probation, origin: wall - now.since(Moment::default()), agreed_at: now }
    }

    pub(super) fn read(&mut self, wall: SystemTime, now: Moment) -> SystemTime {
        const JITTER: Duration = Duration::from_millis(100);
        let believed = self.origin + now.since(Moment::default());
        if wall > believed + JITTER && now.since(self.agreed_at) < self.probation {
            return believed;
        }
        *self = Self::new(self.probation, wall, now);
        wall
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_step_back_counts_at_once_and_a_step_forwards_after_probation() {
        let wall = |seconds| SystemTime::UNIX_EPOCH + Duration::from_secs(seconds);
        let up = |seconds| Moment::default().plus(Duration::from_secs(seconds));
        let mut clock = KeyExpiryClock::new(Duration::from_secs(60), wall(1000), up(0));
        assert_eq!(clock.read(wall(9001), up(1)), wall(1001));
        assert_eq!(clock.read(wall(1002), up(2)), wall(1002));
        assert_eq!(clock.read(wall(503), up(3)), wall(503));
        assert_eq!(clock.read(wall(9062), up(62)), wall(562));
        assert_eq!(clock.read(wall(9063), up(63)), wall(9063));
    }
}
