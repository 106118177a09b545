//! Monotonic time. Steps of the wall clock never reach it.

use std::time::{Duration, Instant};

/// Nanoseconds since the [`Stopwatch`] started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(u64);

impl Moment {
    /// The moment `delay` later, or the last one that there is.
    #[inline]
    pub fn plus(self, delay: Duration) -> Self {
        Self(self.0.saturating_add(delay.as_nanos().try_into().unwrap_or(u64::MAX)))
    }

    /// The moment `time` earlier, or the first one that there is.
    #[inline]
    pub fn minus(self, time: Duration) -> Self {
        Self(self.0.saturating_sub(time.as_nanos().try_into().unwrap_or(u64::MAX)))
    }

    /// The time since `earlier`, or zero if that is later.
    #[inline]
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }

    /// The moment this many nanoseconds after the start.
    #[inline]
    pub fn from_nanos(nanos: u64) -> Self {
        Self(nanos)
    }

    /// The nanoseconds since the start.
    #[inline]
    pub fn as_nanos(self) -> u64 {
        self.0
    }
}

/// The source of [`Moment`]s. All threads of a node share one.
#[derive(Clone, Copy, Debug)]
pub struct Stopwatch(Instant);

impl Stopwatch {
    /// Starts counting from now.
    pub fn start() -> Self {
        Self(Instant::now())
    }

    /// Reads the clock.
    #[inline]
    pub fn now(self) -> Moment {
        Moment::default().plus(self.0.elapsed())
    }
}
