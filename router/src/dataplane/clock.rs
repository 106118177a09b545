//! Where a worker reads the time.

use loopmix_base::clock::{Moment, Now, Stopwatch, WallClock};

/// A worker reads the time several times in a turn, to time its stages and to keep its delays.
pub trait Clock {
    /// The monotonic time.
    fn moment(&self) -> Moment;

    /// Both clocks. Only a provider's worker asks, once in a turn.
    fn now(&self) -> Now;
}

/// The host's own clocks.
#[derive(Clone)]
pub struct HostClock {
    pub stopwatch: Stopwatch,
    pub wall: WallClock,
}

impl HostClock {
    /// Its moments count from now.
    pub fn start() -> Self {
        Self { stopwatch: Stopwatch::start(), wall: WallClock::default() }
    }
}

impl Clock for HostClock {
    #[inline]
    fn moment(&self) -> Moment {
        self.stopwatch.now()
    }

    fn now(&self) -> Now {
        Now::read(self.stopwatch, &self.wall)
    }
}

/// A virtual clock, on which a turn takes no time.
impl Clock for Now {
    fn moment(&self) -> Moment {
        self.moment
    }

    fn now(&self) -> Now {
        *self
    }
}
