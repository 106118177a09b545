//! The workers' load and lateness over the last second, as differences of their counters.

use std::time::Duration;

use hdrhistogram::Histogram;
use loopmix_clock::Moment;
use loopmix_histogram::{Distribution, new_histogram};

use crate::dataplane::worker_pool::WorkerView;

const INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct LoadMeter {
    /// Each worker's busy part of the interval.
    pub(super) loads: Vec<f64>,
    pub(super) lateness: Distribution,
    /// When the interval ended, and the totals then.
    measured: Moment,
    busy_nanos: Vec<u64>,
    all_lateness: Histogram<u64>,
}

impl LoadMeter {
    pub(super) fn new(workers: usize) -> Self {
        Self {
            loads: vec![0.0; workers],
            lateness: Distribution::default(),
            measured: Moment::default(),
            busy_nanos: vec![0; workers],
            all_lateness: new_histogram(),
        }
    }

    /// Ends the interval if it has lasted long enough.
    pub(super) fn advance(&mut self, workers: &[WorkerView], now: Moment) {
        let interval = now.since(self.measured);
        if interval < INTERVAL {
            return;
        }
        self.measured = now;
        for ((before, load), worker) in self.busy_nanos.iter_mut().zip(&mut self.loads).zip(workers)
        {
            let busy = worker.counters.stage_nanos.iter().map(|nanos| nanos.get()).sum();
            *load = Duration::from_nanos(busy - *before).div_duration_f64(interval).min(1.0);
            *before = busy;
        }
        let mut recent = WorkerView::lateness(workers);
        let before = std::mem::replace(&mut self.all_lateness, recent.clone());
        if recent.subtract(before).is_ok() {
            self.lateness = Distribution::of(&recent);
        }
    }
}
