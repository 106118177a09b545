//! The workers' load and lateness over the last second, as differences of their counters.

use std::time::Duration;

use hdrhistogram::Histogram;
use loopmix_base::clock::Moment;
use loopmix_protocol::histogram::{Distribution, new_histogram};

use crate::dataplane::counters::{Counters, SharedCounters};
use crate::dataplane::load::{Load, TimeSpent};

const INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct LoadMeter {
    /// Each worker's, over the interval.
    pub(super) loads: Vec<Load>,
    pub(super) lateness: Distribution,
    /// When the interval ended, and the totals then.
    measured: Moment,
    time_spent: Vec<TimeSpent>,
    all_lateness: Histogram<u64>,
}

impl LoadMeter {
    pub(super) fn new(workers: usize) -> Self {
        Self {
            loads: vec![Load::default(); workers],
            lateness: Distribution::default(),
            measured: Moment::default(),
            time_spent: vec![TimeSpent::default(); workers],
            all_lateness: new_histogram(),
        }
    }

    /// Ends the interval if it has lasted long enough.
    pub(super) fn advance(&mut self, workers: &[SharedCounters], now: Moment) {
        let interval = now.since(self.measured);
        if interval < INTERVAL {
            return;
        }
        self.measured = now;
        for ((before, load), worker) in self.time_spent.iter_mut().zip(&mut self.loads).zip(workers)
        {
            let time_spent = TimeSpent::read(worker);
            *load = time_spent.load_since(*before, interval);
            *before = time_spent;
        }
        let mut recent = Counters::lateness(workers);
        let before = std::mem::replace(&mut self.all_lateness, recent.clone());
        if recent.subtract(before).is_ok() {
            self.lateness = Distribution::of(&recent);
        }
    }
}
