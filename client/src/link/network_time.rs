//! Keeping to the provider's clock, since a client whose own is wrong would mark its packets.
//!
//! As in NTP, the provider's reading was taken between a pull's leaving and its answer's coming. The
//! clock is moved only as far as it takes to agree with that. So whoever holds datagrams back can
//! widen the interval, but cannot move a clock that is right.

use std::time::{Duration, SystemTime};

use loopmix_base::clock::Now;

/// One pull and its answer.
pub(super) struct Reading {
    pub(super) round_trip: Duration,
    /// When the pull arrived, by the provider's clock.
    pub(super) theirs: SystemTime,
}

/// How far the network's time is ahead of the host's wall clock.
#[derive(Clone, Copy, Default)]
pub(super) struct ClockOffset {
    pub(super) millis: i64,
}

impl ClockOffset {
    /// The network's time, when the host's clocks show `now`.
    pub(super) fn apply(self, now: Now) -> Now {
        now.with_wall_offset(self.millis)
    }

    /// Changes to fit an answer that has come `now` by the host's clocks, up to `limit` either way.
    pub(super) fn follow(&mut self, reading: &Reading, limit: Duration, now: Now) {
        let limit = millis(limit);
        let wanted = self.millis.saturating_add(error_ms(self.apply(now).wall, reading));
        self.millis = wanted.clamp(-limit, limit);
    }
}

/// The least by which a clock that shows `now` is slow, or if negative, fast.
fn error_ms(now: SystemTime, reading: &Reading) -> i64 {
    match now.duration_since(reading.theirs) {
        Ok(since) => -millis(since.saturating_sub(reading.round_trip)),
        Err(ahead) => millis(ahead.duration()),
    }
}

fn millis(time: Duration) -> i64 {
    time.as_millis().try_into().unwrap_or(i64::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixture::start;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn a_wrong_clock_is_put_right_and_a_right_one_cannot_be_moved_by_holding_datagrams() {
        let now = start().wall;
        let error = |theirs, round_trip| error_ms(now, &Reading { theirs, round_trip });
        assert_eq!(
            [error(now + 6 * SECOND, SECOND), error(now - 6 * SECOND, SECOND)],
            [6000, -5000]
        );
        assert_eq!([error(now, 20 * SECOND), error(now - 20 * SECOND, 20 * SECOND)], [0, 0]);
    }

    #[test]
    fn a_provider_can_move_the_clock_only_so_far() {
        let mut offset = ClockOffset::default();
        for _ in 0..3 {
            let theirs = offset.apply(start()).wall + 50 * SECOND;
            offset.follow(&Reading { theirs, round_trip: SECOND }, 60 * SECOND, start());
        }
        assert_eq!(offset.millis, 60_000);
    }
}
