//! Poisson streams.

use std::time::Duration;

use loopmix_crypto::SecureRng;
use rand_distr::{Distribution, Exp1};
use serde::{Deserialize, Serialize};

/// Events per second: zero, or from one a day to a million a second.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd, Serialize, Deserialize)]
#[serde(try_from = "f64", into = "f64")]
pub struct Rate(f64);

impl Rate {
    /// No events at all.
    pub const ZERO: Self = Self(0.0);

    const RANGE: std::ops::RangeInclusive<f64> = 1.0 / 86_400.0..=1e6;

    /// A whole number of events a second.
    pub const fn per_second(count: u16) -> Self {
        Self(count as f64)
    }

    /// The number of events per second.
    pub fn get(self) -> f64 {
        self.0
    }

    /// This rate `factor` times over, as far as a rate goes.
    pub fn times(self, factor: u8) -> Self {
        Self((self.0 * f64::from(factor)).min(*Self::RANGE.end()))
    }

    /// Draws the time to the next event of a Poisson stream. At rate zero there is none.
    pub fn draw_gap(self, rng: &mut SecureRng) -> Option<Duration> {
        Duration::try_from_secs_f64(self.0.recip()).ok().map(|mean| exponential(mean, rng))
    }
}

pub(crate) fn exponential(mean: Duration, rng: &mut SecureRng) -> Duration {
    let factor: f64 = Exp1.sample(rng);
    Duration::try_from_secs_f64(mean.as_secs_f64() * factor).unwrap_or(mean)
}

impl TryFrom<f64> for Rate {
    type Error = &'static str;

    fn try_from(per_second: f64) -> Result<Self, Self::Error> {
        if per_second == 0.0 || Self::RANGE.contains(&per_second) {
            return Ok(Self(per_second.abs()));
        }
        Err("a rate is per second: 0, or from one a day (0.0000116) to 1000000")
    }
}

impl From<Rate> for f64 {
    fn from(rate: Rate) -> f64 {
        rate.0
    }
}

impl std::str::FromStr for Rate {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.trim().parse::<f64>().map_err(|_| "a rate is a number, per second")?.try_into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gaps_are_exponential() {
        let mut rng = SecureRng::from_seed([1; 32]);
        let gap = |_| Rate::per_second(50).draw_gap(&mut rng).unwrap().as_secs_f64();
        let gaps: Vec<_> = (0..20_000).map(gap).collect();
        for means in [0.1, 1.0, 3.0] {
            let longer = gaps.iter().filter(|&&gap| gap > means / 50.0).count() as f64 / 20_000.0;
            assert!((longer - f64::exp(-means)).abs() < 0.01, "{means}: {longer}");
        }
        assert_eq!(Rate::ZERO.draw_gap(&mut rng), None);
    }

    #[test]
    fn nonsense_is_no_rate() {
        for text in ["-1", "nan", "inf", "1e-300", "1e9", "5/s"] {
            assert!(text.parse::<Rate>().is_err(), "{text}");
        }
    }
}
