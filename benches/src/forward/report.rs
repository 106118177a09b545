//! Computes a trial's counts, rates and lateness.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use serde::Serialize;

use super::measure::{Run, Snapshot, Timeline};
use super::plan::RunPlan;
use crate::Stages;
use crate::load::Audit;

/// What was measured. Counts and lateness cover the whole run; rates cover the window.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The backend that the router ran on.
    pub backend: String,
    /// On xdp, `copy` or `zero-copy`.
    pub xdp_mode: Option<String>,
    /// The router's kernel.
    pub kernel: String,
    /// The packet format's name.
    pub format: &'static str,
    /// The tags that the router's replay filter had room for.
    pub filter_capacity: u64,
    /// The router's workers.
    pub workers: usize,
    /// The size of a Sphinx packet.
    pub packet_bytes: usize,
    /// How long the load lasted.
    pub seconds: f64,
    /// Whether the packets ran out before the time that was asked for.
    pub supply_exhausted: bool,
    /// Packets that the generator sent.
    pub offered: u64,
    /// Datagrams that the sink received.
    pub forwarded: u64,
    /// Sampled packets that gave the right plaintext after all remaining hops.
    pub verified: u64,
    /// Datagrams at the sink that failed a check, or came twice.
    pub wrong: u64,
    /// Packets that were at the sink before their delay was over.
    pub early: u64,
    /// Packets that the router counted as dropped.
    pub dropped: u64,
    /// The same, by the reasons that occurred.
    pub dropped_by_reason: BTreeMap<String, u64>,
    /// Packets that were neither forwarded nor counted as dropped.
    pub lost: u64,
    /// Of the packets that were due when the load ended, the share that had reached the sink.
    pub pace: f64,
    /// Whether the window leaves out warm-up and drain. If not, it is the whole run.
    pub steady: bool,
    /// The length of the window.
    pub window_seconds: f64,
    /// Packets forwarded by all workers in a second of elapsed time.
    pub packets_per_second: f64,
    /// Packets forwarded in a second of a worker's CPU time.
    pub pps_per_core: f64,
    /// A worker's CPU time for each packet forwarded, if any was.
    pub cpu_ns_per_packet: Option<f64>,
    /// The share of the window in which a worker was on its core.
    pub busy: f64,
    /// A worker's elapsed time for each packet, by stage.
    pub stages_ns: Stages,
    /// The time from generator to sink, less the packet's delay.
    pub lateness_us: Lateness,
}

/// Quantiles of lateness, in microseconds.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Lateness {
    /// The median.
    pub p50: f64,
    /// The 99th percentile.
    pub p99: f64,
    /// The 99.9th percentile.
    pub p999: f64,
    /// The worst.
    pub max: f64,
}

impl Report {
    pub(super) fn new(plan: &RunPlan, run: &Run, audit: &Audit) -> Self {
        let Timeline { start, load_end, drained, .. } = &run.timeline;
        let steady = Window::steady(run);
        let window = steady.clone().unwrap_or_else(|| Window::between(start, drained, run));
        let offered = run.sent.len() as u64;
        let forwarded = run.capture.count() as u64;
        let seconds = seconds_between(start, load_end);
        let lateness = |quantile| audit.lateness.value_at_quantile(quantile) as f64 / 1e3;
        let mut dropped_by_reason = drained.status.dropped.clone();
        dropped_by_reason.retain(|_, count| *count > 0);
        // At a fixed rate the last packet leaves one gap before the end.
        let covered = plan.options.rate.map_or(seconds, |rate| offered as f64 / rate);
        Self {
            backend: drained.status.backend.to_string(),
            xdp_mode: drained.status.xdp_mode.as_ref().map(ToString::to_string),
            kernel: drained.status.kernel.to_string(),
            format: plan.parameters.format.name(),
            filter_capacity: drained.status.filter.capacity,
            workers: plan.options.workers,
            packet_bytes: plan.parameters.geometry.packet_bytes(),
            seconds,
            supply_exhausted: run.sent.len() == plan.packets
                && covered < plan.options.seconds * 0.99,
            offered,
            forwarded,
            verified: audit.verified as u64,
            wrong: audit.wrong as u64,
            early: audit.early as u64,
            dropped: drained.dropped(),
            dropped_by_reason,
            lost: offered.saturating_sub(forwarded + drained.dropped()),
            pace: audit.pace,
            steady: steady.is_some(),
            window_seconds: window.seconds,
            packets_per_second: window.packets / window.seconds,
            pps_per_core: window.cpu_ns_per_packet().map_or(0.0, |ns| 1e9 / ns),
            cpu_ns_per_packet: window.cpu_ns_per_packet(),
            busy: window.cpu_seconds / window.seconds / plan.options.workers as f64,
            stages_ns: window.stages,
            lateness_us: Lateness {
                p50: lateness(0.5),
                p99: lateness(0.99),
                p999: lateness(0.999),
                max: lateness(1.0),
            },
        }
    }

    /// Fails if the router forwarded nothing, or anything wrong or early.
    pub fn verdict(&self) -> Result<()> {
        ensure!(self.wrong == 0, "{} datagrams reached the sink damaged or twice", self.wrong);
        ensure!(
            self.early == 0,
            "{} packets left the router before their delay was over",
            self.early
        );
        ensure!(
            self.verified > 0,
            "no packet reached the sink on {}; the router dropped {}",
            self.backend_and_mode(),
            self.drops()
        );
        Ok(())
    }

    /// Such as `xdp (zero-copy mode)`.
    pub fn backend_and_mode(&self) -> String {
        match &self.xdp_mode {
            Some(mode) => format!("{} ({mode} mode)", self.backend),
            None => self.backend.clone(),
        }
    }

    /// The router's drops by reason, such as `7 overload, 2 replay`, or `none`.
    pub fn drops(&self) -> String {
        let reasons = self.dropped_by_reason.iter().map(|(why, count)| format!("{count} {why}"));
        reasons.reduce(|all, next| all + ", " + &next).unwrap_or("none".into())
    }

    pub(super) fn caveats(&self, plan: &RunPlan) -> Vec<String> {
        let mut caveats = Vec::new();
        if self.filter_capacity < plan.options.filter_capacity {
            let tags = self.filter_capacity;
            caveats.push(format!(
                "memory is short, so the replay filter had room for only {tags} tags; a larger \
                 one misses the cache more often"
            ));
        }
        if self.supply_exhausted {
            caveats.push(format!("the prepared packets ran out after {:.2} s", self.seconds));
        }
        if !self.steady {
            let caveat = "the load was too short to settle, so the rates include warm-up and \
                          drain; raise --seconds or lower --mean-delay";
            caveats.push(caveat.into());
        }
        if self.lost > 0 {
            let lost = self.lost;
            caveats.push(format!(
                "{lost} packets are unaccounted for; if the sink's buffer overflowed, raising \
                 net.core.rmem_max helps"
            ));
        }
        caveats
    }
}

/// The interval of a run over which its rates are measured.
#[derive(Clone)]
struct Window {
    seconds: f64,
    cpu_seconds: f64,
    packets: f64,
    stages: Stages,
}

impl Window {
    /// From the end of warm-up to the end of the load, if that is at least half of the load.
    fn steady(run: &Run) -> Option<Self> {
        let Timeline { start, warm, load_end, .. } = &run.timeline;
        let window = Self::between(warm.as_ref()?, load_end, run);
        let long_enough = window.seconds >= seconds_between(start, load_end) / 2.0;
        (long_enough && window.packets > 0.0).then_some(window)
    }

    fn between(from: &Snapshot, to: &Snapshot, run: &Run) -> Self {
        let kept = |snapshot: &Snapshot| {
            snapshot.status.received.saturating_sub(snapshot.dropped() + snapshot.status.waiting)
        };
        let received = kept(to).saturating_sub(kept(from));
        let times = run.capture.times.iter();
        let delivered = times.filter(|&time| (from.time..=to.time).contains(time)).count();
        // Take the smaller count, so that a filling or emptying pool does not inflate the rate.
        let packets = received.min(delivered as u64) as f64;
        Self {
            seconds: seconds_between(from, to),
            cpu_seconds: to.cpu_seconds() - from.cpu_seconds(),
            packets,
            stages: Stages::between(&from.status, &to.status, packets),
        }
    }

    fn cpu_ns_per_packet(&self) -> Option<f64> {
        (self.packets > 0.0 && self.cpu_seconds > 0.0)
            .then(|| 1e9 * self.cpu_seconds / self.packets)
    }
}

fn seconds_between(from: &Snapshot, to: &Snapshot) -> f64 {
    to.time.duration_since(from.time).unwrap_or_default().as_secs_f64()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_wrong_or_early_packet_fails_the_run() {
        let good = || Report { verified: 1, dropped: 5, ..Report::default() };
        assert!(good().verdict().is_ok());
        assert!(Report { wrong: 1, ..good() }.verdict().is_err());
        assert!(Report { early: 1, ..good() }.verdict().is_err());
        assert!(Report { verified: 0, ..good() }.verdict().is_err());
    }

    #[test]
    fn a_run_that_forwards_nothing_gives_the_mode_and_the_reasons() {
        let report = Report {
            backend: "xdp".into(),
            xdp_mode: Some("zero-copy".into()),
            dropped_by_reason: [("bad_frame".into(), 9)].into(),
            ..Report::default()
        };
        let message = report.verdict().unwrap_err().to_string();
        assert!(message.ends_with("xdp (zero-copy mode); the router dropped 9 bad_frame"));
    }
}
