//! Keeping to the provider's clock, since a client whose own is wrong would mark its packets.
//!
//! As in NTP, the provider's reading was taken between a pull's leaving and its answer's coming. The
//! clock is moved only as far as it takes to agree with that. So whoever holds datagrams back can
//! widen the interval, but cannot move a clock that is right.

use std::time::{Duration, SystemTime};

use loopmix_base::clock::WallClock;

/// One pull and its answer.
pub(super) struct Reading {
    pub(super) round_trip: Duration,
    /// When the pull arrived, by the provider's clock.
    pub(super) theirs: SystemTime,
}

/// Moves `clock` to fit an answer that has just come, but no further than `limit` from the system's.
pub(super) fn follow(clock: &WallClock, reading: &Reading, limit: Duration) {
    let limit = millis(limit);
    let offset = clock.offset_ms();
    let wanted = offset.saturating_add(error_ms(clock.now(), reading));
    clock.step(wanted.clamp(-limit, limit) - offset);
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

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn a_wrong_clock_is_put_right_and_a_right_one_cannot_be_moved_by_holding_datagrams() {
        let now = SystemTime::now();
        let error = |theirs, round_trip| error_ms(now, &Reading { theirs, round_trip });
        assert_eq!(
            [error(now + 6 * SECOND, SECOND), error(now - 6 * SECOND, SECOND)],
            [6000, -5000]
        );
        assert_eq!([error(now, 20 * SECOND), error(now - 20 * SECOND, 20 * SECOND)], [0, 0]);
    }

    #[test]
    fn a_provider_can_move_the_clock_only_so_far() {
        let clock = WallClock::default();
        for _ in 0..3 {
            follow(
                &clock,
                &Reading { theirs: clock.now() + 50 * SECOND, round_trip: SECOND },
                60 * SECOND,
            );
        }
        assert_eq!(clock.offset_ms(), 60_000);
    }
}
