//! Putting a [`Status`] together from the control plane's part and the counters. It reads no clock.

use std::sync::{Arc, Weak};

use loopmix_base::config::Role;
use loopmix_protocol::NodeId;
use loopmix_protocol::histogram::Distribution;
use loopmix_provider::ProviderStats;
use loopmix_router::{
    Backend, ControlStatus, Counter, Counters, DropReason, Load, SharedCounters, Stage,
    WorkerThread,
};

use crate::config::NodeConfig;
use crate::status::{StageStatus, Status, WorkerStatus};

/// What a node's status is made from, besides the control plane's part.
pub struct StatusAssembler {
    role: Role,
    id: NodeId,
    kernel: &'static str,
    backend_name: &'static str,
    xdp_mode: Option<&'static str>,
    xdp_copy_cause: Option<String>,
    pool_capacity: u64,
    /// Weak, so that a monitor keeps no port bound.
    backend: Weak<dyn Backend>,
    workers: Vec<SharedCounters>,
    /// Empty if the workers have no threads of their own.
    threads: Vec<WorkerThread>,
    stats: Option<Arc<ProviderStats>>,
}

impl StatusAssembler {
    /// For the node whose workers have these counters. Only a provider has `stats`.
    pub fn new(
        config: &NodeConfig,
        id: NodeId,
        backend: &Arc<dyn Backend>,
        workers: &[SharedCounters],
        stats: Option<Arc<ProviderStats>>,
    ) -> Self {
        Self {
            role: config.settings.role,
            id,
            kernel: config.kernel.name(),
            backend_name: backend.name(),
            xdp_mode: backend.xdp_mode(),
            xdp_copy_cause: backend.copy_cause().map(ToString::to_string),
            pool_capacity: (config.pool_capacity() * workers.len()) as u64,
            backend: Arc::downgrade(backend),
            workers: workers.into(),
            threads: Vec::new(),
            stats,
        }
    }

    pub(crate) fn with_threads(self, threads: &[WorkerThread]) -> Self {
        Self { threads: threads.into(), ..self }
    }

    /// The whole status, with the counters as they are now.
    pub fn status(&self, report: ControlStatus) -> Status {
        let kernel =
            self.backend.upgrade().map(|backend| backend.kernel_drops()).unwrap_or_default();
        let dropped = |&reason: &DropReason| {
            let before_the_workers = match reason {
                DropReason::ReceiveRingFull => kernel.ring_full,
                DropReason::WrongSize => kernel.wrong_size,
                _ => 0,
            };
            (reason.name().into(), before_the_workers + self.total(|c| c.dropped(reason)))
        };
        let stage = |(index, name): (usize, &&str)| {
            let seconds = self.total(|counters| &counters.stage_nanos[index]) as f64 / 1e9;
            StageStatus { name: name.to_string(), seconds }
        };
        let stages = if self.stats.is_some() { Stage::NAMES.len() } else { Stage::OF_A_MIX };
        Status {
            role: self.role.to_string(),
            identity: self.id.to_string(),
            backend: self.backend_name.into(),
            xdp_mode: self.xdp_mode.map(String::from),
            xdp_copy_cause: self.xdp_copy_cause.clone(),
            kernel: self.kernel.into(),
            received: self.total(|c| &c.received) + kernel.ring_full + kernel.wrong_size,
            originated: self.total(|c| &c.originated),
            forwarded: self.total(|c| &c.forwarded),
            delivered: self.total(|c| &c.delivered),
            held: self.total(|c| &c.held) + self.between_workers(),
            mail: self.stats.as_ref().map(|stats| {
                let mut mail = stats.status();
                mail.unsent_answers = self.total(|c| &c.answers_lost);
                mail
            }),
            waiting: self.total(|c| &c.waiting),
            pool_capacity: self.pool_capacity,
            dropped: DropReason::ALL.iter().map(dropped).collect(),
            lateness_us: Distribution::of(&Counters::lateness(&self.workers)),
            stages: Stage::NAMES[..stages].iter().enumerate().map(stage).collect(),
            workers: (0..self.workers.len())
                .map(|index| self.worker(index, &report.loads))
                .collect(),
            name: report.name,
            layer: report.layer,
            uptime_seconds: report.uptime_seconds,
            epoch: report.epoch,
            next_epoch_seconds: report.next_epoch_seconds,
            live_epochs: report.live_epochs,
            topology_until: report.topology_until,
            format: report.format,
            link_v1_nodes: report.link_v1_nodes,
            serving: report.serving,
            problem: report.problem,
            warnings: report.warnings,
            alarms: report.alarms,
            recent_lateness_us: report.recent_lateness_us,
            loops: report.loops,
            filter: report.filter,
        }
    }

    fn total(&self, counter: impl Fn(&Counters) -> &Counter) -> u64 {
        self.workers.iter().map(|worker| counter(worker).get()).sum()
    }

    fn between_workers(&self) -> u64 {
        let taken = self.total(|c| &c.taken_over);
        self.total(|c| &c.handed_over).saturating_sub(taken)
    }

    fn worker(&self, index: usize, loads: &[Load]) -> WorkerStatus {
        let counters = &self.workers[index];
        let thread = self.threads.get(index);
        let load = loads.get(index).copied().unwrap_or_default();
        let cpu = thread.map(|thread| thread.cpu.read().unwrap_or_default());
        WorkerStatus {
            core: thread.and_then(|thread| thread.core),
            received: counters.received.get(),
            forwarded: counters.forwarded.get(),
            held: counters.held.get(),
            load: load.busy,
            capacity_used: load.capacity_used,
            cpu_seconds: cpu.unwrap_or_default().as_secs_f64(),
        }
    }
}
