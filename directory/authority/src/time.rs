//! The time, as the authority's judgements see it.

use std::time::{Duration, SystemTime};

use loopmix_base::clock::Moment;

/// One reading of both clocks. The monotonic one starts when the authority begins to listen.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Time {
    pub(crate) wall: SystemTime,
    pub(crate) now: Moment,
}

impl Time {
    pub(crate) fn new(wall: SystemTime, uptime: Duration) -> Self {
        Self { wall, now: Moment::default().plus(uptime) }
    }

    pub(crate) fn uptime(self) -> Duration {
        self.now.since(Moment::default())
    }
}
