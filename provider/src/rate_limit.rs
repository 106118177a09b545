//! Token buckets that workers share, by the generic cell rate algorithm.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use loopmix_base::clock::Moment;

/// A token for each `interval`, of which `burst` can be saved up.
#[derive(Clone, Copy, Debug)]
pub(super) struct Limit {
    pub(super) interval: Duration,
    pub(super) burst: u32,
}

/// It is kept as the time when it will be full again.
#[derive(Debug, Default)]
pub(super) struct Bucket(AtomicU64);

impl Bucket {
    /// Takes a token, if there is one.
    pub(super) fn take(&self, limit: Limit, now: Moment) -> bool {
        let after = |full_at| {
            let full_at = Moment::from_nanos(full_at).max(now).plus(limit.interval);
            (full_at.since(now) <= limit.interval.saturating_mul(limit.burst))
                .then_some(full_at.as_nanos())
        };
        self.0.fetch_update(Relaxed, Relaxed, after).is_ok()
    }

    /// Gives back a token that has just been taken.
    pub(super) fn refund(&self, limit: Limit) {
        let before = |full_at| Some(Moment::from_nanos(full_at).minus(limit.interval).as_nanos());
        let _ = self.0.fetch_update(Relaxed, Relaxed, before);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_gives_its_burst_and_then_its_rate() {
        let limit = Limit { interval: Duration::from_secs(1), burst: 5 };
        let bucket = Bucket::default();
        let tokens_at = |seconds| {
            let now = Moment::default().plus(Duration::from_secs_f64(seconds));
            (0..100).filter(|_| bucket.take(limit, now)).count()
        };
        assert_eq!([0.0, 0.5, 1.0, 4.0, 1000.0].map(tokens_at), [5, 0, 1, 3, 5]);
        bucket.refund(limit);
        assert_eq!(tokens_at(1000.0), 1);
    }
}
