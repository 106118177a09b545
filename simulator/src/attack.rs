//! The n-1 attack: blocking a mix's input so that a target packet has little company.

use loopmix_loops::Alarm;
use rand::RngExt;
use serde::{Deserialize, Serialize};

use crate::event_queue::{EventQueue, Random, gap};
use crate::experiment::{Plot, within};
use crate::stats::mean_and_sd;
use crate::{Experiment, Impossible};

/// In mean delays: how long the attacker waits for the pool to drain.
const DRAINING: f64 = 10.0;

/// The targets that one repetition follows.
const TARGETS: u32 = 500;

/// In windows of loops: when to stop waiting for an alarm.
const GIVE_UP: f64 = 100.0;

/// A stealthy attacker's chance of following a packet, and the time until a blunt one is noticed
#[derive(Clone, Debug, clap::Args, Serialize, Deserialize)]
pub struct Attack {
    /// Others' packets arriving in a second, before any blocking: λ_R
    #[arg(long, default_value_t = 100.0, allow_negative_numbers = true)]
    pub rate: f64,
    /// One over the mean delay: μ
    #[arg(long, default_value_t = 20.0, allow_negative_numbers = true)]
    pub mu: f64,
    /// The mix's loops in a second: λ_M
    #[arg(long, default_value_t = 10.0, allow_negative_numbers = true)]
    pub loop_rate: f64,
    /// The alarm's threshold r, and so the part of the input that a stealthy attacker lets in
    #[arg(long, default_value_t = 0.5, allow_negative_numbers = true)]
    pub threshold: f64,
    /// The part of the input that the blunt attacker blocks
    #[arg(long, value_name = "FRACTION", default_value_t = 1.0, allow_negative_numbers = true)]
    pub blocked: f64,
    /// The loops in the alarm's window
    #[arg(long, default_value_t = 100)]
    pub window: u32,
    /// Seconds after its own delays at which a loop counts as lost
    #[arg(long, default_value_t = 1.0, allow_negative_numbers = true)]
    pub slack: f64,
    /// Layers of mixes; a loop has one more delay than that
    #[arg(long, default_value_t = 3)]
    pub layers: u32,
}

/// What one repetition finds.
pub struct Sample {
    success: f64,
    alarm_seconds: Option<f64>,
}

enum Event {
    Arrival,
    Departure { is_target: bool },
}

impl Attack {
    /// The mean company of a target: what is let in, and the loops.
    fn company(&self) -> f64 {
        (self.threshold * self.rate + self.loop_rate) / self.mu
    }

    /// The attacker's best guess is that the next packet out is the target. Time is in mean delays.
    fn success(&self, random: &mut Random) -> f64 {
        let mut events = EventQueue::new();
        let mut hits = 0;
        events.add(gap(self.company(), random), Event::Arrival);
        let mut next_departure = |events: &mut EventQueue<Event>, end: f64, target: Option<f64>| {
            target.inspect(|&now| {
                events.add(now + gap(1.0, random), Event::Departure { is_target: true })
            });
            while let Some((now, event)) = events.next_before(end) {
                match event {
                    Event::Departure { is_target } => return Some((now, is_target)),
                    Event::Arrival => {
                        events.add(now + gap(1.0, random), Event::Departure { is_target: false });
                        events.add(now + gap(self.company(), random), Event::Arrival);
                    }
                }
            }
            None
        };
        let mut time = 0.0;
        for _ in 0..TARGETS {
            time += DRAINING;
            while next_departure(&mut events, time, None).is_some() {}
            if let Some((now, is_target)) = next_departure(&mut events, f64::INFINITY, Some(time)) {
                time = now;
                hits = hits + u32::from(is_target);
            }
        }
        f64::from(hits) / f64::from(TARGETS)
    }

    /// Runs a node's own alarm. The blocking starts at time `start`, with loops under way.
    fn alarm_seconds(&self, random: &mut Random) -> Option<f64> {
        let mut alarm = Alarm::new(self.window as usize, self.threshold);
        let mut verdicts = EventQueue::new();
        let start = 4.0 * f64::from(self.layers + 1) / self.mu;
        let mut born = 0.0;
        while born < start + GIVE_UP * f64::from(self.window) / self.loop_rate {
            born += gap(self.loop_rate, random);
            while let Some((now, returned)) = verdicts.next_before(born) {
                if alarm.record(returned) {
                    return Some(now - start);
                }
            }
            let back = born + (0..=self.layers).map(|_| gap(self.mu, random)).sum::<f64>();
            verdicts.add(back + self.slack, back < start || !random.random_bool(self.blocked));
        }
        None
    }
}

impl Experiment for Attack {
    type Sample = Sample;

    const REPETITIONS: u32 = 40;

    const PLOTS: &[Plot] = &[
        Plot {
            label: "A stealthy attacker's chance",
            value: "success",
            error: "success_sd",
            model: Some("success_formula"),
        },
        Plot {
            label: "Time until a blunt one is noticed",
            value: "alarm_seconds",
            error: "alarm_sd",
            model: None,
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
        let loops = GIVE_UP * f64::from(self.window)
            + self.loop_rate * 4.0 * f64::from(self.layers + 1) / self.mu;
        Ok(2.0 * self.company() * DRAINING * f64::from(TARGETS) + loops)
    }

    fn sample(&self, random: &mut Random) -> Sample {
        Sample { success: self.success(random), alarm_seconds: self.alarm_seconds(random) }
    }

    fn summarise(&self, samples: &[Sample]) -> Vec<(&'static str, f64)> {
        let success = mean_and_sd(samples.iter().map(|sample| sample.success));
        let alarms = samples.iter().filter_map(|sample| sample.alarm_seconds);
        let alarm = mean_and_sd(alarms.clone());
        vec![
            ("success", success.0),
            ("success_sd", success.1),
            // The paper's sμ/(sλ_M + λ_R) with s = 1/r. It leaves the target out of the pool.
            ("success_formula", self.company().recip().min(1.0)),
            ("alarm_seconds", alarm.0),
            ("alarm_sd", alarm.1),
            ("unnoticed_runs", (samples.len() - alarms.count()) as f64),
        ]
    }
}
