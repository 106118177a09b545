//! The mean and standard deviation, the Poisson and Gamma distributions, and the
//! Kolmogorov-Smirnov test.

/// Enough to reach the precision of an `f64`.
const BISECTIONS: u32 = 60;

/// The mean and the sample standard deviation. Both are NaN for no values.
pub fn mean_and_sd(values: impl Iterator<Item = f64> + Clone) -> (f64, f64) {
    let count = values.clone().count() as f64;
    let mean = values.clone().sum::<f64>() / count;
    let squares: f64 = values.map(|value| (value - mean).powi(2)).sum();
    (mean, if count == 0.0 { f64::NAN } else { (squares / (count - 1.0).max(1.0)).sqrt() })
}

/// The probability of exactly `count` in a Poisson distribution.
pub fn poisson(mean: f64, count: u32) -> f64 {
    (1..=count).fold(-mean, |log, k| log + (mean / f64::from(k)).ln()).exp()
}

/// The Gamma distribution's CDF: the probability that the sum of `hops` exponential delays is at
/// most `means` mean delays.
pub fn gamma_cdf(hops: u32, means: f64) -> f64 {
    1.0 - (0..hops).map(|count| poisson(means, count)).sum::<f64>()
}

/// The inverse of [`gamma_cdf`], by bisection.
pub(crate) fn gamma_quantile(hops: u32, chance: f64) -> f64 {
    let mut low = 0.0;
    let mut high = 200.0;
    for _ in 0..BISECTIONS {
        let middle = f64::midpoint(low, high);
        if gamma_cdf(hops, middle) < chance {
            low = middle;
        } else {
            high = middle;
        }
    }
    high
}

/// The Kolmogorov-Smirnov distance from `cdf`, times the square root of the number of samples.
/// If they come from that distribution, it exceeds 1.63 with a probability of 1%.
pub fn ks_statistic(mut samples: Vec<f64>, cdf: impl Fn(f64) -> f64) -> f64 {
    samples.sort_by(f64::total_cmp);
    let count = samples.len() as f64;
    let distance = |(rank, &sample): (usize, &f64)| {
        (cdf(sample) - (rank as f64 + 0.5) / count).abs() + 0.5 / count
    };
    samples.iter().enumerate().map(distance).fold(0.0, f64::max) * count.sqrt()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_distributions_match_their_tables() {
        // Twice Gamma(4) is chi-squared with 8 degrees of freedom.
        assert!((2.0 * gamma_quantile(4, 0.99) - 20.090).abs() < 1e-3);
        assert!((gamma_quantile(1, 0.5) - 2f64.ln()).abs() < 1e-9);
        assert!((poisson(100.0, 100) - 0.039_861).abs() < 1e-6);
        assert_eq!(mean_and_sd([1.0, 3.0, 5.0].into_iter()), (3.0, 2.0));
        assert!((ks_statistic(vec![0.1, 0.2, 0.3, 0.4], |x| x) - 1.2).abs() < 1e-9);
    }
}
