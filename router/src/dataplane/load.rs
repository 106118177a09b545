//! A worker's load, as the share of an interval that it spent on packets.

use std::time::Duration;

use super::counters::Counters;

#[derive(Clone, Copy, Debug, Default)]
pub struct Load {
    pub busy: f64,
    /// The same without the time that went on empty SIMD lanes.
    pub capacity_used: f64,
}

/// A worker's totals at one moment.
#[derive(Clone, Copy, Default)]
pub(crate) struct TimeSpent {
    busy: Duration,
    on_empty_lanes: Duration,
}

impl TimeSpent {
    pub(crate) fn read(counters: &Counters) -> Self {
        Self {
            on_empty_lanes: Duration::from_nanos(counters.empty_lane_nanos.get()),
            busy: Duration::from_nanos(counters.stage_nanos.iter().map(|nanos| nanos.get()).sum()),
        }
    }

    /// The load over the `interval` since the totals were `before`.
    pub(crate) fn load_since(self, before: Self, interval: Duration) -> Load {
        let busy = self.busy.saturating_sub(before.busy);
        let useful = busy.saturating_sub(self.on_empty_lanes.saturating_sub(before.on_empty_lanes));
        let share = |time: Duration| time.div_duration_f64(interval).min(1.0);
        Load { busy: share(busy), capacity_used: share(useful) }
    }
}
