//! Judging loops by their transit time: what a trip took beyond the delays in its packet.
//!
//! An attacker who holds a mix's input for a moment empties its pool and loses no loop. The loops
//! that it held are late against the others.

use std::collections::VecDeque;
use std::time::Duration;

/// The transit times from which the limit is learnt.
const HISTORY: usize = 1000;

/// The limit is worked out again after this many loops, and first set then.
const UPDATE_EVERY: usize = 20;

/// Ordinary jitter is taken to reach this many times the distance from the lowest tenth of transit
/// times to their median. For a normal distribution that is 3.8 deviations above the mean.
const SPREADS: u32 = 4;

pub(super) struct TransitJudge {
    history: VecDeque<Duration>,
    since_update: usize,
    slack: Duration,
    limit: Option<Duration>,
}

impl TransitJudge {
    /// `slack` is the transit time at which a loop counts as lost.
    pub(super) fn new(slack: Duration) -> Self {
        Self { history: VecDeque::new(), since_update: 0, slack, limit: None }
    }

    /// The transit time above which a loop is late, once it is known.
    pub(super) fn limit(&self) -> Option<Duration> {
        self.limit
    }

    /// Learns from a loop, and says whether it was on time.
    pub(super) fn is_on_time(&mut self, transit: Duration) -> bool {
        let on_time = self.limit.is_none_or(|limit| transit <= limit);
        self.history.push_back(transit);
        self.history.drain(..self.history.len().saturating_sub(HISTORY));
        self.since_update += 1;
        if self.since_update == UPDATE_EVERY {
            self.since_update = 0;
            self.limit = Some(self.learn_limit());
        }
        on_time
    }

    /// The tolerance has a ceiling, so that an attacker cannot teach the node to expect its holds.
    fn learn_limit(&self) -> Duration {
        let mut sorted = Vec::from_iter(self.history.iter().copied());
        sorted.sort_unstable();
        let fast = sorted[sorted.len() / 10];
        let spread = sorted[sorted.len() / 2] - fast;
        fast + (spread * SPREADS).clamp(self.slack / 10, self.slack / 4)
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};
    use rand_xoshiro::Xoshiro256PlusPlus;

    use super::*;

    /// The share of 5,000 loops that are late, after as many to learn from. Times are in seconds.
    fn late_share(mut transit: impl FnMut(&mut Xoshiro256PlusPlus) -> f64) -> f64 {
        let rng = &mut Xoshiro256PlusPlus::seed_from_u64(1);
        let mut judge = TransitJudge::new(Duration::from_secs(1));
        let mut count_late = || {
            (0..5000).filter(|_| !judge.is_on_time(Duration::from_secs_f64(transit(rng)))).count()
        };
        count_late();
        count_late() as f64 / 5000.0
    }

    #[test]
    fn ordinary_jitter_makes_few_loops_late() {
        let exponential =
            |rng: &mut Xoshiro256PlusPlus, mean: f64| -mean * (1.0 - rng.random::<f64>()).ln();
        let one_region = |rng: &mut _| (0..4).map(|_| 0.01 + exponential(rng, 0.01)).sum();
        assert!(late_share(one_region) < 0.01);
        let the_world =
            |rng: &mut Xoshiro256PlusPlus| (0..4).map(|_| rng.random_range(0.01..0.15)).sum();
        assert!(late_share(the_world) < 0.05);
    }

    #[test]
    fn an_attack_that_was_always_there_is_not_learnt_as_normal() {
        let held_for = |hold: f64| late_share(move |rng| (hold - rng.random::<f64>()).max(0.0));
        assert!(held_for(0.8) > 0.5 && held_for(0.5) > 0.2 && held_for(0.35) > 0.2);
    }

    #[test]
    fn a_slower_route_is_learnt() {
        let mut judge = TransitJudge::new(Duration::from_secs(1));
        assert!((0..HISTORY).all(|_| judge.is_on_time(Duration::from_millis(20))));
        let late = (0..2 * HISTORY).filter(|_| !judge.is_on_time(Duration::from_millis(500)));
        assert!((800..HISTORY).contains(&late.count()));
    }
}
