//! Charging a worker's time to the stages of the pipeline.

use loopmix_base::clock::Moment;

use super::clock::Clock;
use super::counters::Counters;
use super::stage::Stage;

/// Times one turn of a worker's loop. It costs a clock reading for each stage of each batch.
pub(crate) struct StageTimer<'a, C> {
    clock: &'a C,
    last: Moment,
    nanos: [usize; Stage::NAMES.len()],
    empty_lane_nanos: usize,
}

impl<'a, C: Clock> StageTimer<'a, C> {
    pub(crate) fn start(clock: &'a C) -> Self {
        Self { clock, last: clock.moment(), nanos: Default::default(), empty_lane_nanos: 0 }
    }

    /// Charges the time since the last call to `stage`, and returns the time now.
    pub(crate) fn end(&mut self, stage: Stage) -> Moment {
        let now = self.clock.moment();
        self.nanos[stage as usize] += now.since(self.last).as_nanos() as usize;
        self.last = now;
        now
    }

    /// Notes that this turn's unwrap had so many `packets`, in vectors of so many `lanes`.
    pub(crate) fn note_batch(&mut self, packets: usize, lanes: usize) {
        let all_lanes = packets.next_multiple_of(lanes).max(1);
        let empty_lanes = packets.next_multiple_of(lanes) - packets;
        self.empty_lane_nanos = self.nanos[Stage::Unwrap as usize] * empty_lanes / all_lanes;
    }

    pub(crate) fn commit(self, counters: &Counters) {
        counters.stage_nanos.iter().zip(self.nanos).for_each(|(total, nanos)| total.add(nanos));
        counters.empty_lane_nanos.add(self.empty_lane_nanos);
    }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, UNIX_EPOCH};

    use loopmix_base::clock::Now;

    use super::*;
    use crate::dataplane::load::TimeSpent;

    #[test]
    fn empty_lanes_count_as_busy_but_not_as_capacity_used() {
        for (packets, capacity_used) in [(1, 0.2), (8, 0.9), (12, 0.7), (64, 0.9)] {
            let counters = Counters::default();
            let now = Now { moment: Moment::default(), wall: UNIX_EPOCH };
            let mut timer = StageTimer::start(&now);
            timer.nanos[Stage::Unwrap as usize] = 800;
            timer.nanos[Stage::Send as usize] = 100;
            timer.note_batch(packets, 8);
            timer.commit(&counters);
            let interval = Duration::from_micros(1);
            let load = TimeSpent::read(&counters).load_since(TimeSpent::default(), interval);
            assert_eq!((load.busy, load.capacity_used), (0.9, capacity_used));
        }
    }
}
