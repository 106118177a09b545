//! Simulates one Poisson mix, which is an M/M/∞ queue, for its pool size and entropy.

use serde::{Deserialize, Serialize};

use crate::chart_spec::{Formula, Parameter, Plot};
use crate::event_queue::EventQueue;
use crate::experiment::within;
use crate::random::{Random, exponential};
use crate::stats::mean_and_sd;
use crate::table::{Glossary, results_help};
use crate::{EntropyMeter, Experiment, Impossible};

/// The warm-up, in mean delays. It brings an empty pool within 0.005% of its steady size.
const WARM_UP: f64 = 10.0;

/// The pool size and the entropy of one mix
#[derive(Clone, Debug, clap::Args, Serialize, Deserialize)]
#[command(after_help = results_help(Self::RESULTS))]
pub struct Mix {
    /// Packets that arrive at the mix each second
    #[arg(long, default_value_t = 100.0, allow_negative_numbers = true)]
    pub rate: f64,
    /// 1 divided by the mean delay in seconds: 2 holds a packet for 0.5 s on average
    #[arg(long, default_value_t = 1.0, allow_negative_numbers = true)]
    pub mu: f64,
    /// Loops (cover packets) that the mix adds to its own pool each second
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
    fn mean_pool(&self) -> f64 {
        (self.rate + self.loop_rate) / self.mu
    }

    /// The measured time, in mean delays: enough for 100,000 packets, and at least ten.
    fn duration(&self) -> f64 {
        (1e5 / self.mean_pool()).max(10.0)
    }
}

impl Experiment for Mix {
    type Sample = Sample;

    const REPETITIONS: u32 = 20;

    const PARAMETERS: &[Parameter] = &[
        Parameter::new("rate", "arrival rate", "packets/s"),
        Parameter::new("mu", "1 / mean delay", "per second"),
        Parameter::new("loop_rate", "loop rate", "packets/s"),
    ];

    const RESULTS: Glossary = &[
        ("pool_mean", "packets that the mix holds (its pool), on average"),
        ("pool_mean_sd", "standard deviation of that mean between runs"),
        ("pool_variance", "variance of the pool's size over time"),
        ("pool_formula", "the mean and the variance that theory predicts"),
        ("entropy_bits", "a departing packet hides among 2^entropy_bits arrivals"),
        ("entropy_sd", "standard deviation of the entropy between runs"),
        ("entropy_formula", "the entropy that theory predicts"),
    ];

    const PLOTS: &[Plot] = &[
        Plot {
            title: "Entropy of a packet that leaves the mix",
            y_label: "entropy (bits)",
            value: "entropy_bits",
            error: "entropy_sd",
            formula: Some(Formula { name: "formula", value: |row| row.get("entropy_formula") }),
        },
        Plot {
            title: "Packets that the mix holds",
            y_label: "mean pool size (packets)",
            value: "pool_mean",
            error: "pool_mean_sd",
            formula: Some(Formula { name: "formula", value: |row| row.get("pool_formula") }),
        },
    ];

    fn cost(&self) -> Result<f64, Impossible> {
        within("rate", self.rate, 1e-6..=1e9)?;
        within("mu", self.mu, 1e-6..=1e9)?;
        within("loop-rate", self.loop_rate, 0.0..=1e9)?;
        if !(1e-6..=1e7).contains(&self.mean_pool()) {
            return Err(Impossible(format!(
                "the pool would hold {:e} packets, but must hold from 1e-6 to 1e7; change --rate or --mu",
                self.mean_pool()
            )));
        }
        Ok(2.0 * self.mean_pool() * (WARM_UP + self.duration()))
    }

    /// Time is in mean delays. Loops are one more Poisson stream, so they merge with the arrivals.
    fn sample(&self, random: &mut Random) -> Sample {
        let mut events = EventQueue::new();
        let mut meter = EntropyMeter::default();
        let mut last = WARM_UP;
        let mut size_integral = 0.0;
        let mut square_integral = 0.0;
        let mut entropy_sum = 0.0;
        let mut departures = 0.0;
        events.add(exponential(self.mean_pool(), random), Event::Arrival);
        while let Some((now, event)) = events.next_before(WARM_UP + self.duration()) {
            let size = meter.size() as f64;
            let elapsed = (now - last).max(0.0);
            size_integral += size * elapsed;
            square_integral += size * size * elapsed;
            last = last.max(now);
            match event {
                Event::Arrival => {
                    meter.arrive();
                    events.add(now + exponential(1.0, random), Event::Departure);
                    events.add(now + exponential(self.mean_pool(), random), Event::Arrival);
                }
                Event::Departure => {
                    let entropy = meter.depart();
                    if now >= WARM_UP {
                        entropy_sum += entropy;
                        departures += 1.0;
                    }
                }
            }
        }
        let time = last - WARM_UP;
        Sample {
            pool: size_integral / time,
            pool_squared: square_integral / time,
            entropy: entropy_sum / departures,
        }
    }

    fn summarise(&self, samples: &[Sample]) -> Vec<(&'static str, f64)> {
        let over = |part: fn(&Sample) -> f64| mean_and_sd(samples.iter().map(part));
        let (pool, pool_sd) = over(|sample| sample.pool);
        let (entropy, entropy_sd) = over(|sample| sample.entropy);
        vec![
            ("pool_mean", pool),
            ("pool_mean_sd", pool_sd),
            ("pool_variance", over(|sample| sample.pool_squared).0 - pool * pool),
            ("pool_formula", self.mean_pool()),
            ("entropy_bits", entropy),
            ("entropy_sd", entropy_sd),
            ("entropy_formula", steady_entropy(self.mean_pool())),
        ]
    }
}

/// A mix's mean entropy in bits, from its mean pool size. It is accurate above a few packets.
pub(crate) fn steady_entropy(pool: f64) -> f64 {
    (std::f64::consts::E * pool).log2().max(0.0)
}
