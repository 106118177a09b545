//! Times in an HDR histogram, and the [`Distribution`] that sums one up for a status.

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

/// A summary of times, in microseconds.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Distribution {
    /// How many were measured.
    pub count: u64,
    /// Their mean.
    pub mean: f64,
    /// Their standard deviation.
    pub sd: f64,
    /// The median.
    pub p50: u64,
    /// The 99th percentile.
    pub p99: u64,
    /// The 99.9th percentile.
    pub p999: u64,
    /// For metrics: limits in steps of 1, 2, 3 and 5, each with the count since the limit before.
    #[serde(skip)]
    #[doc(hidden)]
    pub buckets: Vec<(u64, u64)>,
}

impl Distribution {
    #[doc(hidden)]
    pub fn of(histogram: &Histogram<u64>) -> Self {
        let limits = (1..8).flat_map(|power| [1, 2, 3, 5].map(|step| step * 10u64.pow(power)));
        let mut buckets: Vec<_> = limits.chain([u64::MAX]).map(|limit| (limit, 0)).collect();
        for step in histogram.iter_recorded() {
            let bucket = buckets.partition_point(|&(limit, _)| limit < step.value_iterated_to());
            buckets[bucket].1 += step.count_at_value();
        }
        let [p50, p99, p999] = [0.5, 0.99, 0.999].map(|q| histogram.value_at_quantile(q));
        let mean = histogram.mean();
        let sd = histogram.stdev();
        Self { count: histogram.len(), mean, sd, p50, p99, p999, buckets }
    }
}

/// A histogram of microseconds, to two digits, with room for the longest loop.
pub fn new_histogram() -> Histogram<u64> {
    Histogram::new_with_max(1 << 36, 2).expect("the bounds are valid")
}
