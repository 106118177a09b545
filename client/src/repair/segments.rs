//! Cuts a series of returned and lost loops into segments that each have one rate of loss, by
//! Bayesian blocks (Scargle, 2013).
//!
//! A steady network gives one long segment, and so a sharp estimate. An outage or a dead mix starts
//! a new one within a few loops, so that the past does not hide it.

use std::ops::Range;

/// What a further segment must gain in log-likelihood. In a clean series, three losses in a row do.
const PENALTY: f64 = 5.0;

#[derive(Debug)]
pub(crate) struct Segments {
    /// For each length of the series: its losses, the score of its best cutting, and where that
    /// cutting's last segment starts.
    lost: Vec<usize>,
    score: Vec<f64>,
    last_start: Vec<usize>,
    /// ln Γ(n + 1/2) / Γ(1/2) and ln n!, of which the likelihood under Jeffreys' prior is made.
    log_rising: Vec<f64>,
    log_factorial: Vec<f64>,
}

impl Default for Segments {
    fn default() -> Self {
        Self {
            lost: vec![0],
            score: vec![0.0],
            last_start: vec![0],
            log_rising: vec![0.0],
            log_factorial: vec![0.0],
        }
    }
}

impl Segments {
    /// Takes time in proportion to the length of the series.
    pub(crate) fn push(&mut self, is_lost: bool) {
        let before = self.lost.len() - 1;
        self.lost.push(self.lost[before] + usize::from(is_lost));
        self.log_rising.push(self.log_rising[before] + (before as f64 + 0.5).ln());
        self.log_factorial.push(self.log_factorial[before] + (before as f64 + 1.0).ln());

        let end = before + 1;
        let scores =
            (0..end).map(|start| (self.score[start] + self.log_likelihood(start..end), start));
        let (score, start) = scores.max_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or_default();
        self.score.push(score - PENALTY);
        self.last_start.push(start);
    }

    fn log_likelihood(&self, loops: Range<usize>) -> f64 {
        let lost = self.lost_in(&loops);
        self.log_rising[lost] + self.log_rising[loops.len() - lost]
            - self.log_factorial[loops.len()]
    }

    pub(crate) fn lost_in(&self, loops: &Range<usize>) -> usize {
        self.lost[loops.end] - self.lost[loops.start]
    }

    /// The segments, the latest first.
    pub(crate) fn latest_first(&self) -> impl Iterator<Item = Range<usize>> {
        let ending_at = |end: usize| (end > 0).then(|| self.last_start[end]..end);
        std::iter::successors(ending_at(self.lost.len() - 1), move |later| ending_at(later.start))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs of loops, in each of which one in so many is lost.
    fn starts(runs: &[(usize, usize)]) -> Vec<usize> {
        let mut segments = Segments::default();
        for &(loops, one_in) in runs {
            (1..=loops).for_each(|number| segments.push(number % one_in == 0));
        }
        segments.latest_first().map(|loops| loops.start).collect()
    }

    #[test]
    fn steady_loss_is_one_segment_and_each_change_starts_another() {
        assert_eq!([starts(&[(500, 100)]), starts(&[(500, 2)])], [[0]; 2]);
        assert_eq!(starts(&[(300, 999), (8, 1), (50, 999)]), [308, 300, 0]);
        assert_eq!(starts(&[(300, 999), (20, 2)]), [301, 0]);
    }
}
