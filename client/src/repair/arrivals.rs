//! How many fragments arrive, when the rate of loss is itself uncertain: the beta-binomial
//! distribution.

/// A clean record counts for this many more loops, since most networks that seem to work do.
const BENEFIT_OF_THE_DOUBT: f64 = 10.0;

/// From this loss on, nothing is counted on to arrive.
const OUTAGE: f64 = 0.9;

/// The loops from which one rate of loss is estimated.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Sample {
    pub(crate) loops: usize,
    pub(crate) lost: usize,
}

impl Sample {
    pub(crate) fn loss(self) -> f64 {
        self.lost as f64 / self.loops.max(1) as f64
    }
}

/// The chance of each number of arrivals, from zero up.
#[derive(Clone, Debug)]
pub(crate) struct Arrivals(Vec<f64>);

impl Arrivals {
    pub(crate) fn none() -> Self {
        Self(vec![1.0])
    }

    /// Of `sent` fragments that meet the loss which `sample` has measured.
    pub(crate) fn of(sent: usize, sample: Sample) -> Self {
        if sample.loss() >= OUTAGE {
            return Self::none();
        }
        let doubt = if sample.lost == 0 { BENEFIT_OF_THE_DOUBT } else { 0.0 };
        let good = (sample.loops - sample.lost) as f64 + 0.5 + doubt;
        let bad = sample.lost as f64 + 0.5;
        let all = sent as f64;
        let mut log_chance: f64 =
            (0..sent).map(|n| ((bad + n as f64) / (good + bad + n as f64)).ln()).sum();
        let mut chances = vec![log_chance.exp()];
        for arrived in (0..sent).map(|arrived| arrived as f64) {
            let missing = all - arrived;
            log_chance +=
                (missing / (arrived + 1.0) * (good + arrived) / (bad + missing - 1.0)).ln();
            chances.push(log_chance.exp());
        }
        Self(chances)
    }

    /// These and some independent others together.
    pub(crate) fn plus(&self, others: &Self) -> Self {
        let mut chances = vec![0.0; self.0.len() + others.0.len() - 1];
        for (ours, chance) in self.0.iter().enumerate() {
            for (sum, other) in chances[ours..].iter_mut().zip(&others.0) {
                *sum += chance * other;
            }
        }
        Self(chances)
    }

    pub(crate) fn chance_of_fewer_than(&self, count: usize) -> f64 {
        self.0.iter().take(count).sum()
    }

    /// The most that arrive with no more than this `risk` of fewer.
    pub(crate) fn at_least(&self, risk: f64) -> usize {
        let mut below = 0.0;
        let is_safe = |chance: &&f64| {
            below += **chance;
            below <= risk
        };
        self.0.iter().take_while(is_safe).count().min(self.0.len() - 1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_sample_gives_the_binomial_distribution_and_a_small_one_a_wider() {
        let sharp = Arrivals::of(3, Sample { loops: 1_000_000, lost: 100_000 });
        for (chance, expected) in sharp.0.iter().zip([0.001, 0.027, 0.243, 0.729]) {
            assert!((chance - expected).abs() < 1e-4, "{sharp:?}");
        }
        let of_1000 = |loops| Arrivals::of(1000, Sample { loops, lost: loops / 10 });
        assert!((of_1000(50).chance_of_fewer_than(1001) - 1.0).abs() < 1e-9);
        assert!(of_1000(50).at_least(0.001) < 750 && of_1000(5000).at_least(0.001) > 860);
        assert_eq!(sharp.plus(&sharp).at_least(0.002), 3);
    }
}
