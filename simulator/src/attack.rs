//! The n-1 attack: blocking a mix's input, so that a target packet has few others to hide among.
//!
//! A stealthy attacker blocks as much as it can without raising the mix's loop alarm. An overt
//! attacker blocks regardless of the alarm.

use loopmix_protocol::loops::Alarm;
use rand::RngExt;
use serde::{Deserialize, Serialize};

use crate::chart_spec::{Formula, Parameter, Plot};
use crate::event_queue::EventQueue;
use crate::experiment::within;
use crate::random::{Random, exponential};
use crate::row::Row;
use crate::stats::mean_and_sd;
use crate::table::{Glossary, results_help};
use crate::{Experiment, Impossible};

/// How long the attacker waits for the pool to drain before each target, in mean delays.
const DRAIN_TIME: f64 = 10.0;

/// The targets that one repetition follows.
const TARGETS: u32 = 500;

/// How long to wait for an alarm, in multiples of the alarm's window.
const MAX_WINDOWS: f64 = 100.0;

/// An attacker blocks a mix's input to trace one packet: its success, and the time until the alarm
#[derive(Clone, Debug, clap::Args, Serialize, Deserialize)]
#[command(after_help = results_help(Self::RESULTS))]
pub struct Attack {
    /// Packets that arrive at the mix each second, before any are blocked
    #[arg(long, default_value_t = 100.0, allow_negative_numbers = true)]
    pub rate: f64,
    /// 1 divided by the mean delay in seconds: 20 holds a packet for 50 ms on average
    #[arg(long, default_value_t = 20.0, allow_negative_numbers = true)]
    pub mu: f64,
    /// Loops that the mix sends each second: cover packets that return to it
    #[arg(long, default_value_t = 10.0, allow_negative_numbers = true)]
    pub loop_rate: f64,
    /// The alarm goes off if a smaller share of loops returns. A stealthy attacker lets this
    /// share of the input through
    #[arg(long, default_value_t = 0.5, allow_negative_numbers = true)]
    pub threshold: f64,
    /// The share of the input that an overt attacker blocks, regardless of the alarm
    #[arg(long, value_name = "FRACTION", default_value_t = 1.0, allow_negative_numbers = true)]
    pub blocked: f64,
    /// How many of the latest loops the alarm looks at
    #[arg(long, default_value_t = 100)]
    pub window: u32,
    /// Seconds that a loop may be late before it counts as lost
    #[arg(long, default_value_t = 1.0, allow_negative_numbers = true)]
    pub slack: f64,
    /// Layers of mixes. A loop is delayed once in each, and once at a provider
    #[arg(long, default_value_t = 3)]
    pub layers: u32,
}

/// The outcome of one repetition.
pub struct Sample {
    success: f64,
    alarm_seconds: Option<f64>,
}

enum Event {
    Arrival,
    Departure { is_target: bool },
}

/// A mix under the stealthy attack. Time is in mean delays.
struct AttackedMix<'a> {
    arrival_rate: f64,
    events: EventQueue<Event>,
    random: &'a mut Random,
}

impl AttackedMix<'_> {
    fn schedule_arrival(&mut self, now: f64) {
        self.events.add(now + exponential(self.arrival_rate, self.random), Event::Arrival);
    }

    fn hold(&mut self, now: f64, is_target: bool) {
        self.events.add(now + exponential(1.0, self.random), Event::Departure { is_target });
    }

    /// Runs until a packet leaves, or until `end`. Returns when it left, and if it was a target.
    fn next_departure(&mut self, end: f64) -> Option<(f64, bool)> {
        loop {
            match self.events.next_before(end)? {
                (now, Event::Departure { is_target }) => return Some((now, is_target)),
                (now, Event::Arrival) => {
                    self.hold(now, false);
                    self.schedule_arrival(now);
                }
            }
        }
    }
}

/// The stealthy attacker's chance: the target is one of the packets in the pool. The paper's
/// formula, `success_formula`, leaves out the 1 that counts the target itself.
fn predicted_success(row: &Row) -> f64 {
    let others = (row.get("threshold") * row.get("rate") + row.get("loop_rate")) / row.get("mu");
    1.0 / (1.0 + others)
}

impl Attack {
    /// The mean number of other packets in the pool: the unblocked input and the mix's loops.
    fn mean_pool(&self) -> f64 {
        (self.threshold * self.rate + self.loop_rate) / self.mu
    }

    /// The share of targets that are the next packet to leave, which is the attacker's best guess.
    fn success(&self, random: &mut Random) -> f64 {
        let mut mix =
            AttackedMix { arrival_rate: self.mean_pool(), events: EventQueue::new(), random };
        mix.schedule_arrival(0.0);
        let mut hits = 0;
        let mut time = 0.0;
        for _ in 0..TARGETS {
            time += DRAIN_TIME;
            while mix.next_departure(time).is_some() {}
            mix.hold(time, true);
            if let Some((now, is_target)) = mix.next_departure(f64::INFINITY) {
                time = now;
                hits += u32::from(is_target);
            }
        }
        f64::from(hits) / f64::from(TARGETS)
    }

    /// The time from the start of the overt attack until a node's real [`Alarm`] goes off.
    fn alarm_seconds(&self, random: &mut Random) -> Option<f64> {
        let mut alarm = Alarm::new(self.window as usize, self.threshold);
        let mut verdicts = EventQueue::new();
        // Blocking starts after four mean round trips, so that loops are in flight.
        let start = 4.0 * f64::from(self.layers + 1) / self.mu;
        let mut sent_at = 0.0;
        while sent_at < start + MAX_WINDOWS * f64::from(self.window) / self.loop_rate {
            sent_at += exponential(self.loop_rate, random);
            while let Some((now, returned)) = verdicts.next_before(sent_at) {
                if alarm.record(returned) {
                    return Some(now - start);
                }
            }
            let back =
                sent_at + (0..=self.layers).map(|_| exponential(self.mu, random)).sum::<f64>();
            verdicts.add(back + self.slack, back < start || !random.random_bool(self.blocked));
        }
        None
    }
}

impl Experiment for Attack {
    type Sample = Sample;

    const REPETITIONS: u32 = 40;

    const PARAMETERS: &[Parameter] = &[
        Parameter::new("rate", "arrival rate", "packets/s"),
        Parameter::new("mu", "1 / mean delay", "per second"),
        Parameter::new("loop_rate", "the mix's loop rate", "packets/s"),
        Parameter::new("threshold", "alarm threshold", ""),
        Parameter::new("blocked", "share of the input blocked", ""),
        Parameter::new("window", "alarm window", "loops"),
        Parameter::new("slack", "lateness allowed for a loop", "s"),
        Parameter::new("layers", "layers of mixes", ""),
    ];

    const RESULTS: Glossary = &[
        ("success", "probability that a stealthy attacker traces its target"),
        ("success_sd", "its standard deviation between runs"),
        ("success_formula", "the Loopix paper's estimate, too high for small pools"),
        ("alarm_seconds", "mean time until an overt attacker sets off the alarm"),
        ("alarm_sd", "its standard deviation between runs"),
        ("unnoticed_runs", "runs in which the alarm never went off"),
    ];

    const PLOTS: &[Plot] = &[
        Plot {
            title: "A stealthy attacker's success",
            y_label: "probability of tracing the target",
            value: "success",
            error: "success_sd",
            formula: Some(Formula { name: "formula: 1 / (1 + pool)", value: predicted_success }),
        },
        Plot {
            title: "Detecting an overt attacker",
            y_label: "time until the alarm (s)",
            value: "alarm_seconds",
            error: "alarm_sd",
            formula: None,
        },
    ];

    fn cost(&self) -> Result<f64, Impossible> {
        within("rate", self.rate, 0.0..=1e9)?;
        within("mu", self.mu, 1e-6..=1e6)?;
        within("loop-rate", self.loop_rate, 0.0..=1e6)?;
        within("threshold", self.threshold, 0.0..=0.99)?;
        within("blocked", self.blocked, 0.0..=1.0)?;
        within("window", self.window, 10.0..=1e6)?;
        within("slack", self.slack, 0.0..=60.0)?;
        within("layers", self.layers, 1.0..=100.0)?;
        let loops = MAX_WINDOWS * f64::from(self.window)
            + self.loop_rate * 4.0 * f64::from(self.layers + 1) / self.mu;
        Ok(2.0 * self.mean_pool() * DRAIN_TIME * f64::from(TARGETS) + loops)
    }

    fn sample(&self, random: &mut Random) -> Sample {
        Sample { success: self.success(random), alarm_seconds: self.alarm_seconds(random) }
    }

    fn summarise(&self, samples: &[Sample]) -> Vec<(&'static str, f64)> {
        let (success, success_sd) = mean_and_sd(samples.iter().map(|sample| sample.success));
        let alarms = samples.iter().filter_map(|sample| sample.alarm_seconds);
        let (alarm, alarm_sd) = mean_and_sd(alarms.clone());
        vec![
            ("success", success),
            ("success_sd", success_sd),
            // The paper's sμ/(sλ_M + λ_R) with s = 1/r. It leaves the target out of the pool.
            ("success_formula", self.mean_pool().recip().min(1.0)),
            ("alarm_seconds", alarm),
            ("alarm_sd", alarm_sd),
            ("unnoticed_runs", (samples.len() - alarms.count()) as f64),
        ]
    }
}
