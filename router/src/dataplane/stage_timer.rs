//! Charging a worker's time to the stages of the pipeline.

use loopmix_clock::{Moment, Stopwatch};

use super::counters::Counters;
use super::stage::Stage;

/// Times one turn of a worker's loop. It costs a clock reading for each stage of each batch.
pub(crate) struct StageTimer {
    stopwatch: Stopwatch,
    last: Moment,
    nanos: [usize; Stage::NAMES.len()],
}

impl StageTimer {
    pub(crate) fn start(stopwatch: Stopwatch) -> Self {
        Self { stopwatch, last: stopwatch.now(), nanos: Default::default() }
    }

    /// Charges the time since the last call to `stage`, and returns the time now.
    pub(crate) fn end(&mut self, stage: Stage) -> Moment {
        let now = self.stopwatch.now();
        self.nanos[stage as usize] += now.since(self.last).as_nanos() as usize;
        self.last = now;
        now
    }

    pub(crate) fn commit(self, counters: &Counters) {
        counters.stage_nanos.iter().zip(self.nanos).for_each(|(total, nanos)| total.add(nanos));
    }
}
