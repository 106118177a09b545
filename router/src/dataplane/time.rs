//! Monotonic time as the pipeline sees it. Steps of the wall clock never reach it.

use std::time::{Duration, Instant};

use loopmix_timing_wheel::Tick;

const TICK_NANOS: u64 = 8192;

/// Nanoseconds since the node started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Moment(u64);

impl Moment {
    pub(crate) fn plus(self, delay: Duration) -> Self {
        Self(self.0.saturating_add(delay.as_nanos().try_into().unwrap_or(u64::MAX)))
    }

    pub(crate) fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }

    /// The last tick that has begun.
    pub(crate) fn tick_before(self) -> Tick {
        Tick(self.0 / TICK_NANOS)
    }

    /// The first tick that does not begin earlier. Deadlines round this way, so none is early.
    pub(crate) fn tick_after(self) -> Tick {
        Tick(self.0.div_ceil(TICK_NANOS))
    }

    pub(crate) fn start_of(tick: Tick) -> Self {
        Self(tick.0.saturating_mul(TICK_NANOS))
    }
}

/// The source of [`Moment`]s. All threads of a node share one.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stopwatch(Instant);

impl Stopwatch {
    pub(crate) fn start() -> Self {
        Self(Instant::now())
    }

    pub(crate) fn now(self) -> Moment {
        Moment::default().plus(self.0.elapsed())
    }
}
