//! What was measured of a provider.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use loopmix_node::Status;
use loopmix_protocol::histogram::Distribution;
use serde::Serialize;

use super::plan::RunPlan;
use super::tally::Tally;
use crate::Stages;

/// What was measured. A part that the scenario does not measure is left out.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The scenario's name.
    pub scenario: &'static str,
    /// `embedded` or `postgres`.
    pub store: &'static str,
    /// The backend that the provider used.
    pub backend: String,
    /// Its crypto kernel.
    pub kernel: String,
    /// How many workers it had.
    pub workers: usize,
    /// How many users were online.
    pub users: u32,
    /// The datagrams in an answer.
    pub pull_size: u8,
    /// What the load cost.
    #[serde(flatten)]
    pub speed: Option<Speed>,
    /// What came back.
    #[serde(flatten)]
    pub checks: Option<Checks>,
    /// From the start of the process until every user had an answer, with all keys yet to be agreed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub admission_seconds: Option<f64>,
    /// The same after the process was killed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub readmission_seconds: Option<f64>,
    /// The provider's private memory beyond what it has without accounts, for each account.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bytes_per_user: Option<u64>,
}

/// What a provider did in a second, and the CPU time that this took.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Speed {
    /// The pulls that it answered.
    pub pulls_per_second: f64,
    /// The users whom it served, divided by the cores that all its threads used.
    pub users_per_core: f64,
    /// The workers' part of its CPU time.
    pub worker_share: f64,
    /// The part of a core that each thread used.
    pub threads: BTreeMap<String, f64>,
    /// The workers' time for one user and pull interval, by stage.
    pub stages_ns: Stages,
}

/// What the users and the first layer got.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Checks {
    /// The pulls that were sent during the measurement.
    pub pulls: u64,
    /// Those that took over 150 ms, or for which the store was too slow.
    pub late_pulls: u64,
    /// Those that never had their whole answer.
    pub lost_pulls: u64,
    /// From a pull to the end of its answer.
    pub answer_time_us: Distribution,
    /// The packets that users sent.
    pub packets: u64,
    /// Those that did not reach the first layer.
    pub lost_packets: u64,
    /// The loops and mail that came for users.
    pub mail: u64,
    /// Those of them that went through the store.
    pub written_mail: u64,
    /// Those that no pull brought.
    pub lost_mail: u64,
    /// Further copies that pulls brought.
    pub repeated_mail: u64,
    /// Datagrams that were damaged, for the wrong user, or forwarded twice.
    pub wrong: u64,
    /// What the provider dropped from the start of the measurement on, by reason.
    pub dropped: BTreeMap<String, u64>,
}

/// A provider's counters at one time.
pub(super) struct Sample {
    pub(super) at: Instant,
    pub(super) cpu_times: BTreeMap<String, Duration>,
    pub(super) status: Status,
}

impl Report {
    /// With no part measured yet.
    pub(super) fn new(plan: &RunPlan, status: &Status) -> Self {
        Self {
            scenario: plan.options.scenario.name(),
            store: plan.store.name,
            backend: status.backend.clone(),
            kernel: status.kernel.clone(),
            workers: status.workers.len(),
            users: plan.options.users,
            pull_size: plan.options.traffic.pull_size,
            speed: None,
            checks: None,
            admission_seconds: None,
            readmission_seconds: None,
            bytes_per_user: None,
        }
    }

    /// An error if the provider did something wrong, or did not keep up.
    pub fn verdict(&self) -> Result<()> {
        let Some(Checks { wrong, lost_pulls, lost_packets, lost_mail, .. }) = self.checks else {
            return Ok(());
        };
        ensure!(
            wrong == 0,
            "{wrong} datagrams were damaged, for the wrong user, or forwarded twice"
        );
        ensure!(
            lost_pulls + lost_packets + lost_mail == 0,
            "the provider did not serve so many users without loss; lower --users"
        );
        Ok(())
    }
}

impl Speed {
    /// `carried` is the part of the users' packets that the provider did not lose.
    pub(super) fn between(
        from: &Sample,
        to: &Sample,
        plan: &RunPlan,
        pulls: f64,
        carried: f64,
    ) -> Self {
        let seconds = (to.at - from.at).as_secs_f64();
        let load = |(name, time): (&String, &Duration)| {
            let spent = time.saturating_sub(from.cpu_times.get(name).copied().unwrap_or_default());
            (name.clone(), spent.as_secs_f64() / seconds)
        };
        let threads = BTreeMap::from_iter(to.cpu_times.iter().map(load));
        let cores: f64 = threads.values().sum();
        let workers = threads.iter().filter(|(name, _)| name.starts_with("worker"));
        let pulls_per_second = pulls / seconds;
        Self {
            pulls_per_second,
            users_per_core: pulls_per_second * plan.pull_interval().as_secs_f64() * carried / cores,
            worker_share: workers.map(|(_, load)| load).sum::<f64>() / cores,
            threads,
            stages_ns: Stages::between(&from.status, &to.status, pulls),
        }
    }
}

impl Checks {
    /// With the provider's status at the start of the measurement, and when all had come back.
    pub(super) fn new(tally: &Tally, from: &Status, to: &Status) -> Self {
        let [before, after] = [from, to].map(|status| status.mail.clone().unwrap_or_default());
        let new_drops = |(reason, count): (&String, &u64)| {
            let new = count - from.dropped.get(reason).unwrap_or(&0);
            (new > 0).then(|| (reason.clone(), new))
        };
        Self {
            pulls: tally.pulls,
            late_pulls: tally.late_pulls + after.late_pulls - before.late_pulls,
            lost_pulls: tally.lost_pulls,
            answer_time_us: Distribution::of(&tally.answer_times),
            packets: tally.packets,
            lost_packets: tally.packets.saturating_sub(tally.forwarded),
            mail: tally.mail.sent,
            written_mail: after.written,
            lost_mail: tally.mail.lost,
            repeated_mail: tally.mail.repeated,
            wrong: tally.wrong,
            dropped: to.dropped.iter().filter_map(new_drops).collect(),
        }
    }

    /// The part of all packets and mail that arrived.
    pub(super) fn carried(&self) -> f64 {
        1.0 - (self.lost_packets + self.lost_mail) as f64 / (self.packets + self.mail).max(1) as f64
    }
}
