//! One Poisson mix.

use serde::{Deserialize, Serialize};

use crate::event_queue::{EventQueue, Random, gap};
use crate::experiment::{Plot, within};
use crate::stats::mean_and_sd;
use crate::{EntropyMeter, Experiment, Impossible};

/// In mean delays. An empty pool is then within 0.005% of its steady size.
const WARM_UP: f64 = 10.0;

/// The pool size and the entropy of one mix
#[derive(Clone, Debug, clap::Args, Serialize, Deserialize)]
pub struct Mix {
    /// Packets arriving in a second: λ
    #[arg(long, default_value_t = 100.0, allow_negative_numbers = true)]
    pub rate: f64,
    /// One over the mean delay: μ
    #[arg(long, default_value_t = 1.0, allow_negative_numbers = true)]
    pub mu: f64,
    /// The mix's own loops in a second, which wait in its pool too: λ_M
    #[arg(long, default_value_t = 0.0, allow_negative_numbers = true)]
    pub loop_rate: f64,
}

/// Averages over one repetition.
pub struct Sample {
    pool: f64,
    pool_squared: f64,
    entropy: f64,
}

enum Event {
    Arrival,
    Departure,
}

impl Mix {
    fn load(&self) -> f64 {
        (self.rate + self.loop_rate) / self.mu
    }

    /// In mean delays: about 100,000 packets, and long enough for the pool to turn over.
    fn span(&self) -> f64 {
        (1e5 / self.load()).max(10.0)
    }
}

impl Experiment for Mix {
    type Sample = Sample;

    const REPETITIONS: u32 = 20;

    const PLOTS: &[Plot] = &[
        Plot {
            label: "Entropy of a packet that leaves",
            value: "entropy_bits",
            error: "entropy_sd",
            model: Some("entropy_formula"),
        },
        Plot {
            label: "Packets in the pool",
            value: "pool_mean",
            error: "pool_mean_sd",
            model: Some("pool_formula"),
        },
    ];

    fn cost(&self) -> Result<f64, Impossible> {
        within("rate", self.rate, 1e-6..=1e9)?;
        within("mu", self.mu, 1e-6..=1e9)?;
        within("loop-rate", self.loop_rate, 0.0..=1e9)?;
        if !(1e-6..=1e7).contains(&self.load()) {
            return Err(Impossible(format!(
                "a pool of {:e} packets is outside the range from 1e-6 to 1e7",
                self.load()
            )));
        }
        Ok(2.0 * self.load() * (WARM_UP + self.span()))
    }

    /// Time is in mean delays. Loops are one more Poisson stream, so they merge with the arrivals.
    fn sample(&self, random: &mut Random) -> Sample {
        let mut events = EventQueue::new();
        let mut meter = EntropyMeter::default();
        let mut last = WARM_UP;
        let mut sums = [0.0; 3];
        let mut departures = 0.0;
        events.add(gap(self.load(), random), Event::Arrival);
        while let Some((now, event)) = events.next_before(WARM_UP + self.span()) {
            let size = meter.size() as f64;
            let elapsed = (now - last).max(0.0);
            sums[0] += size * elapsed;
            sums[1] += size * size * elapsed;
            last = last.max(now);
            match event {
                Event::Arrival => {
                    meter.arrive();
                    events.add(now + gap(1.0, random), Event::Departure);
                    events.add(now + gap(self.load(), random), Event::Arrival);
                }
                Event::Departure if now < WARM_UP => _ = meter.depart(),
                Event::Departure => {
                    (sums[2], departures) = (sums[2] + meter.depart(), departures + 1.0)
                }
            }
        }
        let time = last - WARM_UP;
        Sample { pool: sums[0] / time, pool_squared: sums[1] / time, entropy: sums[2] / departures }
    }

    fn summarise(&self, samples: &[Sample]) -> Vec<(&'static str, f64)> {
        let over = |part: fn(&Sample) -> f64| mean_and_sd(samples.iter().map(part));
        let pool = over(|sample| sample.pool);
        let entropy = over(|sample| sample.entropy);
        vec![
            ("pool_mean", pool.0),
            ("pool_mean_sd", pool.1),
            ("pool_variance", over(|sample| sample.pool_squared).0 - pool.0 * pool.0),
            ("pool_formula", self.load()),
            ("entropy_bits", entropy.0),
            ("entropy_sd", entropy.1),
            ("entropy_formula", steady_entropy(self.load())),
        ]
    }
}

/// log2(e·λ/μ), which holds for pools of more than a few packets.
pub(crate) fn steady_entropy(pool: f64) -> f64 {
    (std::f64::consts::E * pool).log2().max(0.0)
}
