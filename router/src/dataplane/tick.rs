//! Converting between monotonic time and the timing wheel's ticks.

use loopmix_base::clock::Moment;
use loopmix_timing_wheel::Tick;

const TICK_NANOS: u64 = 8192;

/// The last tick that has begun at `now`.
pub(crate) fn current(now: Moment) -> Tick {
    Tick(now.as_nanos() / TICK_NANOS)
}

/// The first tick that does not begin before `deadline`. Rounding up keeps packets from being early.
pub(crate) fn at_or_after(deadline: Moment) -> Tick {
    Tick(deadline.as_nanos().div_ceil(TICK_NANOS))
}

pub(crate) fn start_of(tick: Tick) -> Moment {
    Moment::from_nanos(tick.0.saturating_mul(TICK_NANOS))
}
