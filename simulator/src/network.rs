//! The paper's end-to-end experiment: how well an observer of all links tells two senders apart.
//!
//! The measure is ε = |ln(p0/p1)|, where p0 and p1 are the probabilities that a packet leaving the
//! last layer came from each of the two target senders.

use rand::RngExt;
use serde::{Deserialize, Serialize};

use crate::chart_spec::{Parameter, Plot};
use crate::event_queue::EventQueue;
use crate::experiment::within;
use crate::random::{Random, exponential, pool_size};
use crate::stats::mean_and_sd;
use crate::table::{Glossary, results_help};
use crate::{Experiment, Impossible};

/// How well an observer of all links tells which of two senders wrote a packet
#[derive(Clone, Debug, clap::Args, Serialize, Deserialize)]
#[command(after_help = results_help(Self::RESULTS))]
pub struct Network {
    /// 1 divided by the mean delay at each mix in seconds: 2 holds a packet for 0.5 s on average
    #[arg(long, default_value_t = 1.0, allow_negative_numbers = true)]
    pub mu: f64,
    /// Layers of mixes
    #[arg(long, default_value_t = 3)]
    pub layers: u32,
    /// The probability that a mix is corrupt, and tells the observer which packet is which
    #[arg(long, value_name = "FRACTION", default_value_t = 0.0, allow_negative_numbers = true)]
    pub corrupt: f64,
    /// Mixes in each layer
    #[arg(long, default_value_t = 3)]
    pub mixes_per_layer: u32,
    /// Senders, including the two that the observer tries to tell apart
    #[arg(long, default_value_t = 100)]
    pub senders: u32,
    /// Packets that each sender sends a second, cover traffic included
    #[arg(long, default_value_t = 2.0, allow_negative_numbers = true)]
    pub rate: f64,
    /// Seconds to simulate. Each of the two observed senders writes one message a second
    #[arg(long, default_value_t = 100.0, allow_negative_numbers = true)]
    pub duration: f64,
}

/// The observer's probability that a packet is a message from each of the two target senders.
type Label = [f64; 2];

const UNLABELLED: Label = [0.0; 2];

#[derive(Clone, Copy, Default)]
struct Pool {
    is_corrupt: bool,
    size: u32,
    /// Each packet in an honest pool is as likely as the next to leave, so they share one label.
    label: Label,
}

enum Event {
    /// This target sender sends a message or a cover packet.
    TargetSends(usize),
    /// Any other sender sends a packet.
    OtherSends,
    /// A packet leaves this mix. The label is the one that it arrived with.
    Departure(usize, Label),
}

struct Run<'a> {
    network: &'a Network,
    pools: Vec<Pool>,
    events: EventQueue<Event>,
    random: &'a mut Random,
}

impl Run<'_> {
    /// Puts a packet into a random mix of `layer`. Beyond the last layer, it leaves the network.
    fn enter(&mut self, layer: usize, label: Label, now: f64) {
        let width = self.network.mixes_per_layer as usize;
        let mix = layer * width + self.random.random_range(0..width);
        if let Some(pool) = self.pools.get_mut(mix) {
            pool.size += 1;
            pool.label =
                [0, 1].map(|i| pool.label[i] + (label[i] - pool.label[i]) / f64::from(pool.size));
            self.events
                .add(now + exponential(self.network.mu, self.random), Event::Departure(mix, label));
        }
    }
}

impl Network {
    fn others_rate(&self) -> f64 {
        self.rate * f64::from(self.senders - 2)
    }

    fn mean_pool(&self) -> f64 {
        self.others_rate() / f64::from(self.mixes_per_layer) / self.mu
    }
}

impl Experiment for Network {
    type Sample = Label;

    const REPETITIONS: u32 = 100;

    const PARAMETERS: &[Parameter] = &[
        Parameter::new("mu", "1 / mean delay", "per second"),
        Parameter::new("layers", "layers of mixes", ""),
        Parameter::new("corrupt", "share of corrupt mixes", ""),
        Parameter::new("mixes_per_layer", "mixes per layer", ""),
        Parameter::new("senders", "senders", ""),
        Parameter::new("rate", "each sender's rate", "packets/s"),
        Parameter::new("duration", "simulated time", "s"),
    ];

    const RESULTS: Glossary = &[
        ("epsilon_mean", "the observer's advantage: 0 is none, 0.7 is odds of 2 to 1"),
        ("epsilon_sd", "its standard deviation between runs"),
        ("epsilon_median", "its median, infinite runs included"),
        ("infinite_runs", "runs that ruled one sender out; not in the mean"),
        ("undefined_runs", "runs that ruled both senders out; not in the mean"),
    ];

    const PLOTS: &[Plot] = &[Plot {
        title: "How well an observer tells two senders apart",
        y_label: "observer's advantage ε (0 is ideal)",
        value: "epsilon_mean",
        error: "epsilon_sd",
        formula: None,
    }];

    fn cost(&self) -> Result<f64, Impossible> {
        within("mu", self.mu, 1e-6..=1e6)?;
        within("layers", self.layers, 1.0..=100.0)?;
        within("corrupt", self.corrupt, 0.0..=1.0)?;
        within("mixes-per-layer", self.mixes_per_layer, 1.0..=10_000.0)?;
        within("senders", self.senders, 2.0..=1e8)?;
        within("rate", self.rate, 1e-6..=1e6)?;
        within("duration", self.duration, 1.0..=1e7)?;
        let held = self.mean_pool() * f64::from(self.layers * self.mixes_per_layer);
        if held > 2e7 {
            return Err(Impossible(format!(
                "the mixes would hold {held:.0e} packets, which is too many; raise --mu"
            )));
        }
        Ok(held + self.rate * f64::from(self.senders) * self.duration * f64::from(self.layers + 1))
    }

    fn sample(&self, random: &mut Random) -> Label {
        let width = self.mixes_per_layer as usize;
        let mixes = (self.layers * self.mixes_per_layer) as usize;
        let mut run = Run { network: self, pools: Vec::new(), events: EventQueue::new(), random };
        // In the steady state, pool sizes are independent and Poisson. Drawing them from that
        // distribution replaces the paper's warm-up.
        for mix in 0..mixes {
            let size = pool_size(self.mean_pool(), run.random);
            for _ in 0..size {
                run.events.add(exponential(self.mu, run.random), Event::Departure(mix, UNLABELLED));
            }
            // ε is measured at the last mix, which is assumed to be honest.
            let is_corrupt = run.random.random_bool(self.corrupt) && mix + 1 < mixes;
            run.pools.push(Pool { is_corrupt, size: size as u32, label: UNLABELLED });
        }
        run.events.add(exponential(self.others_rate(), run.random), Event::OtherSends);
        for target in [0, 1] {
            run.events.add(exponential(self.rate, run.random), Event::TargetSends(target));
        }

        let mut messages_sent = [0.0; 2];
        while let Some((now, event)) = run.events.next_before(self.duration) {
            match event {
                Event::OtherSends => {
                    run.enter(0, UNLABELLED, now);
                    run.events
                        .add(now + exponential(self.others_rate(), run.random), Event::OtherSends);
                }
                Event::TargetSends(target) => {
                    // The sender queues one message a second, and sends cover if none is queued.
                    let mut label = UNLABELLED;
                    if messages_sent[target] <= now {
                        label[target] = 1.0;
                        messages_sent[target] += 1.0;
                    }
                    run.enter(0, label, now);
                    run.events
                        .add(now + exponential(self.rate, run.random), Event::TargetSends(target));
                }
                Event::Departure(mix, own) => {
                    run.pools[mix].size -= 1;
                    let Pool { is_corrupt, label, .. } = run.pools[mix];
                    run.enter(mix / width + 1, if is_corrupt { own } else { label }, now);
                }
            }
        }
        run.pools[mixes - 1].label
    }

    /// ε is infinite if one probability is zero, and undefined if both are. Such runs are counted,
    /// and left out of the mean.
    fn summarise(&self, samples: &[Label]) -> Vec<(&'static str, f64)> {
        let mut epsilons = Vec::from_iter(
            samples.iter().map(|[p0, p1]| (p0.ln() - p1.ln()).abs()).filter(|e| !e.is_nan()),
        );
        epsilons.sort_by(f64::total_cmp);
        let finite = epsilons.iter().copied().filter(|epsilon| epsilon.is_finite());
        let (mean, sd) = mean_and_sd(finite.clone());
        vec![
            ("epsilon_mean", mean),
            ("epsilon_sd", sd),
            ("epsilon_median", epsilons.get(epsilons.len() / 2).copied().unwrap_or(f64::NAN)),
            ("infinite_runs", (epsilons.len() - finite.count()) as f64),
            ("undefined_runs", (samples.len() - epsilons.len()) as f64),
        ]
    }
}
