//! A sliding-window alarm with hysteresis, on the share of loops that return.

use std::collections::VecDeque;

/// Rises when the returning fraction of the last so many loops falls below a threshold.
///
/// The window counts loops, not seconds, so the false-alarm rate per loop is the same at any rate.
/// It starts out full of returns, so a few early losses prove nothing.
#[derive(Debug)]
pub struct Alarm {
    window: VecDeque<bool>,
    returned: usize,
    threshold: f64,
    raised: bool,
}

impl Alarm {
    /// Watches the last `window` loops, which must be at least one.
    pub fn new(window: usize, threshold: f64) -> Self {
        Self { window: vec![true; window].into(), returned: window, threshold, raised: false }
    }

    /// Takes one verdict. Returns whether that raised or cleared the alarm.
    pub fn record(&mut self, returned: bool) -> bool {
        self.window.push_back(returned);
        self.returned += usize::from(returned);
        self.returned -= usize::from(self.window.pop_front() == Some(true));
        // Clearing takes a fifth of the way from the threshold to perfection, against flapping.
        let margin = if self.raised { (1.0 - self.threshold) / 5.0 } else { 0.0 };
        let raised = self.fraction() < self.threshold + margin;
        std::mem::replace(&mut self.raised, raised) != raised
    }

    /// Whether it is up.
    pub fn is_raised(&self) -> bool {
        self.raised
    }

    /// The returning fraction over the window.
    pub fn fraction(&self) -> f64 {
        self.returned as f64 / self.window.len() as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_rises_below_the_threshold_and_clears_well_above_it() {
        let mut alarm = Alarm::new(100, 0.5);
        assert_eq!((1..200).find(|_| alarm.record(false)), Some(51));
        assert!((0..200).all(|n| !alarm.record(n % 2 == 0 && n > 100)));
        assert!((0..200).all(|n| !alarm.record(n % 2 == 0)) && alarm.is_raised());
        assert!((0..25).any(|_| alarm.record(true)));
        assert!(!alarm.is_raised() && alarm.fraction() >= 0.6);
    }
}
