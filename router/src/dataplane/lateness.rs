//! A log-linear histogram of how late packets leave. A worker records in it without a lock.

use std::time::Duration;

use hdrhistogram::Histogram;

use super::counter::Counter;

/// Eight buckets to each doubling, from a microsecond to about two minutes.
const STEPS: u64 = 8;
const BUCKETS: usize = 200;

#[derive(Debug)]
pub(crate) struct Lateness([Counter; BUCKETS]);

impl Default for Lateness {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Counter::default()))
    }
}

impl Lateness {
    pub(crate) fn record(&self, lateness: Duration) {
        let micros = u64::try_from(lateness.as_micros()).unwrap_or(u64::MAX);
        let shift = (micros | STEPS).ilog2() - STEPS.ilog2();
        let bucket = u64::from(shift) * STEPS + (micros >> shift);
        self.0[(bucket as usize).min(BUCKETS - 1)].add(1);
    }

    /// Adds each count at the top of its bucket, in microseconds, so as never to flatter.
    pub(crate) fn add_to(&self, histogram: &mut Histogram<u64>) {
        for (bucket, count) in (0..).zip(&self.0).filter(|(_, count)| count.get() > 0) {
            let shift = (bucket / STEPS).saturating_sub(1);
            histogram.saturating_record_n(((bucket - shift * STEPS + 1) << shift) - 1, count.get());
        }
    }
}

#[cfg(test)]
mod tests {
    use loopmix_protocol::histogram::new_histogram;

    use super::*;

    #[test]
    fn a_value_reads_back_no_lower_and_at_most_an_eighth_higher() {
        for micros in (0..300).chain([1000, 65_535, 65_536, 100_000_000]) {
            let lateness = Lateness::default();
            let mut histogram = new_histogram();
            lateness.record(Duration::from_micros(micros));
            lateness.add_to(&mut histogram);
            assert!((micros..=micros + micros / 7).contains(&histogram.max()), "{micros}");
        }
    }
}
