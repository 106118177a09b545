//! Stall detection for a send ring, with exponential back-off.
//!
//! A driver can accept every kick and still send nothing, as igb does without a carrier. Nothing
//! signals that, nor that the ring moves again, so the worker goes by its own count of sent frames.

use std::time::Duration;

use loopmix_base::clock::Moment;

/// Far longer than a healthy driver takes, even on a busy virtual machine.
const STALLED_AFTER: Duration = Duration::from_millis(250);

const SHORTEST_RETRY: Duration = Duration::from_micros(100);
const LONGEST_RETRY: Duration = Duration::from_millis(25);

/// How long one worker's sending has been blocked.
#[derive(Debug, Default)]
pub(crate) struct SendProgress {
    sent: u64,
    blocked_since: Option<Moment>,
    blocked_for: Duration,
}

impl SendProgress {
    /// Notes the total of `sent` frames, and whether the worker is waiting for the driver.
    pub(crate) fn observe(&mut self, now: Moment, sent: u64, is_waiting: bool) {
        let has_moved = std::mem::replace(&mut self.sent, sent) != sent;
        let unbroken_since = self.blocked_since.filter(|_| !has_moved);
        self.blocked_since = is_waiting.then(|| unbroken_since.unwrap_or(now));
        self.blocked_for = self.blocked_since.map_or(Duration::ZERO, |since| now.since(since));
    }

    pub(crate) fn blocked_for(&self) -> Duration {
        self.blocked_for
    }

    /// If so, due packets are to be dropped. Kept, they would fill the pool and leave in one burst.
    pub(crate) fn is_stalled(&self) -> bool {
        self.blocked_for >= STALLED_AFTER
    }

    /// When to try the driver again, if the worker is waiting for it. The gap grows with the wait.
    pub(crate) fn retry_after(&self) -> Option<Duration> {
        self.blocked_since.map(|_| (self.blocked_for / 4).clamp(SHORTEST_RETRY, LONGEST_RETRY))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ring_that_is_always_busy_but_moves_is_not_stalled() {
        let mut progress = SendProgress::default();
        for step in 0..100 {
            let now = Moment::default().plus(Duration::from_millis(100) * step);
            progress.observe(now, u64::from(step / 2), true);
            assert!(!progress.is_stalled());
        }
    }

    #[test]
    fn a_stuck_ring_is_tried_ever_less_often_and_recovers_with_its_first_frame() {
        let mut progress = SendProgress::default();
        let mut now = Moment::default();
        let mut tries = 0;
        while progress.blocked_for() < Duration::from_secs(10) {
            progress.observe(now, 0, true);
            now = now.plus(progress.retry_after().unwrap());
            tries += 1;
        }
        assert!(progress.is_stalled() && tries < 450, "{tries} tries");
        progress.observe(now, 1, true);
        assert_eq!((progress.is_stalled(), progress.retry_after()), (false, Some(SHORTEST_RETRY)));
        progress.observe(now, 2, false);
        assert_eq!(progress.retry_after(), None);
    }
}
