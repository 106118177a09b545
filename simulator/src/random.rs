//! The random number generator of the simulations, and the distributions that they draw from.

use rand_distr::{Distribution, Exp1, Poisson};

/// Xoshiro256++. It is fast and reproducible, but not secure, so no real node uses it.
pub type Random = rand_xoshiro::Xoshiro256PlusPlus;

/// Draws an exponentially distributed time with the mean 1/`rate`. At rate zero it is infinite.
pub(crate) fn exponential(rate: f64, random: &mut Random) -> f64 {
    let factor: f64 = Exp1.sample(random);
    if rate > 0.0 { factor / rate } else { f64::INFINITY }
}

/// Draws the size of a mix's pool from its steady state, which is a Poisson distribution.
pub(crate) fn pool_size(mean: f64, random: &mut Random) -> usize {
    Poisson::new(mean).map_or(0, |poisson| poisson.sample(random) as usize)
}
