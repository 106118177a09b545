//! One reading of both clocks.

use std::time::{Duration, SystemTime};

use super::{Moment, Stopwatch, WallClock};

/// As much as a network allows by default.
const TOLERATED_SECONDS: u64 = 30;

/// The time, as it is given to logic that reads no clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Now {
    /// For delays and time-outs.
    pub moment: Moment,
    /// For epochs. It can step either way between two readings.
    pub wall: SystemTime,
}

impl Now {
    /// Reads both clocks.
    pub fn read(stopwatch: Stopwatch, clock: &WallClock) -> Self {
        Self { moment: stopwatch.now(), wall: clock.now() }
    }

    /// The time `delay` later, if the wall clock does not step.
    #[must_use]
    pub fn plus(self, delay: Duration) -> Self {
        Self { moment: self.moment.plus(delay), wall: self.wall + delay }
    }

    /// The same time, by a wall clock that is this far ahead, or if negative, behind.
    #[must_use]
    pub fn with_wall_offset(self, milliseconds: i64) -> Self {
        let size = Duration::from_millis(milliseconds.unsigned_abs());
        Self { wall: if milliseconds < 0 { self.wall - size } else { self.wall + size }, ..self }
    }

    /// When the wall clock will show `wall`, if it does not step. That is now, if it is past.
    pub fn moment_of(self, wall: SystemTime) -> Moment {
        self.moment.plus(wall.duration_since(self.wall).unwrap_or_default())
    }

    /// Whether the wall clock is as close to another host's time as a network allows by default.
    pub fn agrees_with(self, theirs: SystemTime) -> bool {
        let apart = self.wall.duration_since(theirs).unwrap_or_else(|behind| behind.duration());
        apart.as_secs() < TOLERATED_SECONDS
    }

    /// Says so if the wall clock is far from the time `theirs`, which is by the clock of `whose`.
    pub fn disagreement(self, theirs: SystemTime, whose: &str) -> Option<String> {
        (!self.agrees_with(theirs)).then(|| {
            let gap = describe_gap(self.wall, theirs);
            format!("this host's clock is {gap} {whose}; set the time, and check the time zone")
        })
    }
}

/// How a clock that shows `one` stands to one that shows `other`, such as "5 minutes ahead of".
pub fn describe_gap(one: SystemTime, other: SystemTime) -> String {
    let (apart, side) = match one.duration_since(other) {
        Ok(ahead) => (ahead, "ahead of"),
        Err(behind) => (behind.duration(), "behind"),
    };
    match apart.as_secs() {
        seconds @ ..120 => format!("{seconds} seconds {side}"),
        seconds @ ..172_800 => format!("{} minutes {side}", (seconds + 30) / 60),
        seconds => format!("{} days {side}", seconds / 86_400),
    }
}
