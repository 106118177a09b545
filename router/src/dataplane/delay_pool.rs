//! The unwrapped packets that one worker holds, in a timing wheel, and which ones it has room for.
//!
//! Over the last quarter of the pool, the longest delay allowed falls from the network's maximum to
//! its mean. A flood of long delays thus shuts itself out while there is still room.

use std::time::Duration;

use loopmix_base::clock::Moment;
use loopmix_os::{Frame, FramePool};
use loopmix_protocol::Parameters;
use loopmix_timing_wheel::Wheel;

use super::counters::Counters;
use super::drop_reason::DropReason;
use super::tick;

/// A packet that lacks only its link seal. Its frame says where it [goes](super::onward::Onward).
pub(crate) struct Held {
    pub(crate) frame: Frame,
    pub(crate) deadline: Moment,
    /// The free places that a pool must have to take it.
    pub(crate) room_needed: u32,
    pub(crate) own_loop: bool,
}

/// A packet whose deadline has come.
pub(crate) struct Due {
    pub(crate) frame: Frame,
    pub(crate) own_loop: bool,
}

pub(crate) struct DelayPool(Wheel<Due>);

impl DelayPool {
    pub(crate) fn new(capacity: usize, now: Moment) -> Self {
        Self(Wheel::new(capacity, tick::current(now)))
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn room(&self) -> usize {
        self.0.capacity() - self.0.len()
    }

    /// The free places that a packet with this delay needs. All workers' pools have one capacity.
    pub(crate) fn room_needed(&self, delay: Duration, parameters: &Parameters) -> u32 {
        if delay <= parameters.mean_delay {
            return 0;
        }
        let quarters = 4 * parameters.max_delay.as_nanos().max(1);
        let places = (delay.as_nanos() * self.0.capacity() as u128).div_ceil(quarters);
        u32::try_from(places).unwrap_or(u32::MAX)
    }

    /// Keeps the packet until its deadline, or else drops it.
    pub(crate) fn hold(&mut self, packet: Held, pool: &mut FramePool, counters: &Counters) {
        let Held { frame, deadline, room_needed, own_loop } = packet;
        let (frame, reason) = if self.room() < room_needed as usize {
            (frame, DropReason::PoolCrowded)
        } else {
            match self.0.insert(tick::at_or_after(deadline), Due { frame, own_loop }) {
                Ok(()) => return,
                Err(refused) => (refused.frame, DropReason::PoolFull),
            }
        };
        counters.dropped(reason).add(1);
        pool.release(frame);
    }

    /// A packet that is due, and how late it is. `random` chooses among those of one tick.
    pub(crate) fn pop_due(
        &mut self,
        now: Moment,
        random: impl FnMut() -> u32,
    ) -> Option<(Due, Duration)> {
        let (tick, due) = self.0.pop_due(tick::current(now), random)?;
        Some((due, now.since(tick::start_of(tick))))
    }

    /// When to call [`pop_due`](Self::pop_due) next, if anything is held.
    pub(crate) fn next_due(&self) -> Option<Moment> {
        self.0.next_deadline().map(tick::start_of)
    }
}
