//! How long to wait between attempts.

use std::time::Duration;

/// Pauses that double with each failure in a row.
#[derive(Clone, Copy, Debug, Default)]
pub struct Backoff {
    failures: u32,
}

impl Backoff {
    const FIRST: Duration = Duration::from_millis(100);

    /// Counts a failure.
    pub fn fail(&mut self) {
        self.failures = self.failures.saturating_add(1);
    }

    /// The pause before the next attempt, at most `limit`. Zero if nothing has failed.
    pub fn pause(self, limit: Duration) -> Duration {
        let doublings = self.failures.checked_sub(1);
        doublings.map_or(Duration::ZERO, |n| (Self::FIRST * (1 << n.min(16))).min(limit))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_up_to_the_limit() {
        let mut backoff = Backoff::default();
        let mut next = || {
            let pause = backoff.pause(Duration::from_secs(1));
            backoff.fail();
            pause.as_millis()
        };
        assert_eq!([(); 7].map(|()| next()), [0, 100, 200, 400, 800, 1000, 1000]);
    }
}
