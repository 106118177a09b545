//! Keeping to the provider's clock, since a client whose own is wrong would mark its packets.
//!
//! As in NTP, the provider's reading was taken between a pull's leaving and its answer's coming. The
//! clock is moved only as far as it takes to agree with that. So whoever holds datagrams back can
//! widen the interval, but cannot move a clock that is right.
//!
//! A correction can go out of date, and a provider ignores a client whose epoch is wrong. So while
//! the provider is silent, the client tries the host's clock and the corrected one by turns.

use std::time::{Duration, SystemTime};

use loopmix_base::clock::{Moment, Now};
use loopmix_protocol::user::FRESHNESS;

/// The host's clock has jumped if it has gained or lost this much between two readings.
const JUMP: Duration = Duration::from_secs(1);

/// One pull and its answer.
pub(super) struct Reading {
    pub(super) round_trip: Duration,
    /// When the pull arrived, by the provider's clock.
    pub(super) theirs: SystemTime,
}

/// The network's time, as a correction to the host's wall clock.
#[derive(Default)]
pub(super) struct NetworkTime {
    /// How far the provider's clock was ahead of the host's, by its last answer.
    correction_ms: i64,
    /// Whether it is the turn of the host's clock, uncorrected.
    is_set_aside: bool,
    turn_began: Moment,
    last_seen: Option<Now>,
}

impl NetworkTime {
    /// How far it is ahead of the host's wall clock.
    pub(super) fn offset_ms(&self) -> i64 {
        if self.is_set_aside { 0 } else { self.correction_ms }
    }

    /// The network's time, when the host's clocks show `now`.
    pub(super) fn apply(&self, now: Now) -> Now {
        now.with_wall_offset(self.offset_ms())
    }

    /// Changes to fit an answer that has come `now` by the host's clocks, up to `limit` either way.
    pub(super) fn follow(&mut self, reading: &Reading, limit: Duration, now: Now) {
        let limit = millis(limit);
        let error = error_ms(now.with_wall_offset(self.correction_ms).wall, reading);
        self.correction_ms = self.correction_ms.saturating_add(error).clamp(-limit, limit);
        self.is_set_aside = false;
        self.turn_began = now.moment;
    }

    /// Returns whether the host's clock has jumped, as it also does when the host wakes from sleep.
    /// It has then most likely been put right, and so gets the first turn.
    pub(super) fn watch(&mut self, now: Now) -> bool {
        let Some(last) = self.last_seen.replace(now) else { return false };
        let expected = last.wall + now.moment.since(last.moment) - last.moment.since(now.moment);
        let has_jumped = apart(expected, now.wall) > JUMP;
        if has_jumped {
            self.is_set_aside = true;
            self.turn_began = now.moment;
        }
        has_jumped
    }

    /// Call this while the provider is silent. A small correction cannot be the cause of that.
    pub(super) fn take_turns(&mut self, turn: Duration, now: Moment) {
        if now.since(self.turn_began) >= turn {
            self.is_set_aside = !self.is_set_aside && self.correction_ms.abs() > millis(FRESHNESS);
            self.turn_began = now;
        }
    }

    /// How far `theirs` is from the nearer of the two clocks.
    pub(super) fn distance_to(&self, theirs: SystemTime, now: Now) -> Duration {
        let corrected = now.with_wall_offset(self.correction_ms);
        apart(now.wall, theirs).min(apart(corrected.wall, theirs))
    }
}

pub(super) fn apart(one: SystemTime, other: SystemTime) -> Duration {
    one.duration_since(other).unwrap_or_else(|behind| behind.duration())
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
        let mut time = NetworkTime::default();
        for _ in 0..3 {
            let theirs = time.apply(start()).wall + 50 * SECOND;
            time.follow(&Reading { theirs, round_trip: SECOND }, 60 * SECOND, start());
        }
        assert_eq!(time.offset_ms(), 60_000);
    }

    #[test]
    fn silence_and_then_a_late_answer_do_not_move_a_corrected_clock() {
        let mut time = NetworkTime::default();
        let theirs = start().wall - 20 * SECOND;
        time.follow(&Reading { theirs, round_trip: Duration::ZERO }, 60 * SECOND, start());
        let offsets = [3, 4, 8, 12].map(|seconds| {
            time.take_turns(4 * SECOND, start().moment.plus(seconds * SECOND));
            time.offset_ms()
        });
        assert_eq!(offsets, [-20_000, 0, -20_000, 0]);
        let round_trip = 30 * SECOND;
        time.follow(&Reading { theirs, round_trip }, 60 * SECOND, start().plus(round_trip));
        assert_eq!(time.offset_ms(), -20_000);
    }
}
