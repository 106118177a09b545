//! The paper's end-to-end experiment: how well an observer tells two senders apart.

use rand::RngExt;
use serde::{Deserialize, Serialize};

use crate::event_queue::{EventQueue, Random, gap, pool_size};
use crate::experiment::{Plot, within};
use crate::stats::mean_and_sd;
use crate::{Experiment, Impossible};

/// ε = |ln(p0/p1)| for a packet at a last mix, with the paper's set-up as the defaults
#[derive(Clone, Debug, clap::Args, Serialize, Deserialize)]
pub struct Network {
    /// One over the mean delay at each mix: μ
    #[arg(long, default_value_t = 1.0, allow_negative_numbers = true)]
    pub mu: f64,
    /// Layers of mixes
    #[arg(long, default_value_t = 3)]
    pub layers: u32,
    /// The chance that each mix tells the observer all it knows
    #[arg(long, value_name = "FRACTION", default_value_t = 0.0, allow_negative_numbers = true)]
    pub corrupt: f64,
    /// Mixes in each layer
    #[arg(long, default_value_t = 3)]
    pub mixes_per_layer: u32,
    /// Senders, including the two under watch
    #[arg(long, default_value_t = 100)]
    pub senders: u32,
    /// Each sender's packets in a unit of time: λ
    #[arg(long, default_value_t = 2.0, allow_negative_numbers = true)]
    pub rate: f64,
    /// For how many units the two send a message each
    #[arg(long, default_value_t = 100.0, allow_negative_numbers = true)]
    pub duration: f64,
}

/// The chances, as the observer has them, that a packet is a message of each of the two senders.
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
    /// One of the two has a slot in its stream.
    Suspect(usize),
    Crowd,
    /// The label is the one that the packet came with.
    Leaves(usize, Label),
}

struct Run<'a> {
    setting: &'a Network,
    pools: Vec<Pool>,
    events: EventQueue<Event>,
    random: &'a mut Random,
}

impl Run<'_> {
    fn enter(&mut self, layer: usize, label: Label, now: f64) {
        let width = self.setting.mixes_per_layer as usize;
        let mix = layer * width + self.random.random_range(0..width);
        if let Some(pool) = self.pools.get_mut(mix) {
            pool.size += 1;
            pool.label =
                [0, 1].map(|i| pool.label[i] + (label[i] - pool.label[i]) / f64::from(pool.size));
            self.events.add(now + gap(self.setting.mu, self.random), Event::Leaves(mix, label));
        }
    }
}

impl Network {
    fn crowd_rate(&self) -> f64 {
        self.rate * f64::from(self.senders - 2)
    }

    fn mean_pool(&self) -> f64 {
        self.crowd_rate() / f64::from(self.mixes_per_layer) / self.mu
    }
}

impl Experiment for Network {
    type Sample = Label;

    const REPETITIONS: u32 = 100;

    const PLOTS: &[Plot] = &[Plot {
        label: "The observer's advantage",
        value: "epsilon_mean",
        error: "epsilon_sd",
        model: None,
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
        let mut run = Run { setting: self, pools: Vec::new(), events: EventQueue::new(), random };
        // Steady pools are independent and Poisson, so drawing them replaces the paper's burn-in.
        for mix in 0..mixes {
            let size = pool_size(self.mean_pool(), run.random);
            (0..size).for_each(|_| {
                run.events.add(gap(self.mu, run.random), Event::Leaves(mix, UNLABELLED))
            });
            // The last one is where ε is taken, and is honest by assumption.
            let is_corrupt = run.random.random_bool(self.corrupt) && mix + 1 < mixes;
            run.pools.push(Pool { is_corrupt, size: size as u32, label: UNLABELLED });
        }
        run.events.add(gap(self.crowd_rate(), run.random), Event::Crowd);
        (0..2).for_each(|suspect| {
            run.events.add(gap(self.rate, run.random), Event::Suspect(suspect))
        });

        let mut sent = [0.0; 2];
        while let Some((now, event)) = run.events.next_before(self.duration) {
            match event {
                Event::Crowd => {
                    run.enter(0, UNLABELLED, now);
                    run.events.add(now + gap(self.crowd_rate(), run.random), Event::Crowd);
                }
                Event::Suspect(suspect) => {
                    // A message joins the queue at every whole time. Without one, cover goes.
                    let mut label = UNLABELLED;
                    label[suspect] = f64::from(sent[suspect] <= now);
                    sent[suspect] += label[suspect];
                    run.enter(0, label, now);
                    run.events.add(now + gap(self.rate, run.random), Event::Suspect(suspect));
                }
                Event::Leaves(mix, own) => {
                    run.pools[mix].size -= 1;
                    let Pool { is_corrupt, label, .. } = run.pools[mix];
                    run.enter(mix / width + 1, if is_corrupt { own } else { label }, now);
                }
            }
        }
        run.pools[mixes - 1].label
    }

    /// A zero makes ε infinite, and two leave it undefined. Such runs are counted, not averaged.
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
