//! Putting a [`Status`] together from any thread.

use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use loopmix_base::config::Role;
use loopmix_base::threads::lock;
use loopmix_protocol::NodeId;
use loopmix_protocol::histogram::Distribution;
use loopmix_provider::{Provider, ProviderStats};
use loopmix_router::{
    Backend, ControlStatus, Counter, Counters, DropReason, Load, SharedCounters, Stage, WorkerPool,
    WorkerThread,
};

use crate::config::NodeConfig;
use crate::status::{StageStatus, Status, WorkerStatus};

/// The control thread reports twenty times a second.
const STALE: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub(crate) struct StatusCollector {
    role: Role,
    id: NodeId,
    kernel: &'static str,
    backend_name: &'static str,
    xdp_mode: Option<&'static str>,
    xdp_copy_cause: Option<String>,
    pool_capacity: u64,
    /// Weak, so that a monitor keeps no port bound.
    backend: Weak<dyn Backend>,
    workers: Arc<[SharedCounters]>,
    threads: Arc<[WorkerThread]>,
    stats: Option<Arc<ProviderStats>>,
    /// The control plane's part of the status, and when it was given.
    report: Arc<Mutex<(ControlStatus, Instant)>>,
}

impl StatusCollector {
    pub(crate) fn new(
        config: &NodeConfig,
        id: NodeId,
        backend: &Arc<dyn Backend>,
        worker_pool: &WorkerPool,
        provider: Option<&Provider>,
    ) -> Self {
        let workers = worker_pool.channels.counters();
        let epoch = config.network.epoch.epoch_at(std::time::SystemTime::now()).0;
        let starting = ControlStatus {
            epoch,
            problem: Some("starting".into()),
            loads: vec![Load::default(); workers.len()],
            ..ControlStatus::default()
        };
        Self {
            role: config.settings.role,
            id,
            kernel: config.kernel.name(),
            backend_name: backend.name(),
            xdp_mode: backend.xdp_mode(),
            xdp_copy_cause: backend.copy_cause().map(ToString::to_string),
            pool_capacity: (config.pool_capacity() * workers.len()) as u64,
            backend: Arc::downgrade(backend),
            report: Arc::new(Mutex::new((starting, Instant::now()))),
            workers: workers.into(),
            threads: worker_pool.threads().into(),
            stats: provider.map(|provider| Arc::clone(provider.stats())),
        }
    }

    pub(crate) fn update(&self, report: ControlStatus) {
        *lock(&self.report) = (report, Instant::now());
    }

    pub(crate) fn status(&self) -> Status {
        let (mut report, given) = lock(&self.report).clone();
        if given.elapsed() > STALE {
            report.serving = false;
            report.problem = Some("the control thread has stalled".into());
            report.alarms = vec!["not_serving".into(), "stalled".into()];
        }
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
        let workers = self.workers.iter().zip(&*self.threads).zip(report.loads);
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
            workers: workers.map(worker_status).collect(),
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
}

fn worker_status(
    ((counters, thread), load): ((&SharedCounters, &WorkerThread), Load),
) -> WorkerStatus {
    WorkerStatus {
        core: thread.core,
        received: counters.received.get(),
        forwarded: counters.forwarded.get(),
        held: counters.held.get(),
        load: load.busy,
        capacity_used: load.capacity_used,
        cpu_seconds: thread.cpu.read().unwrap_or_default().as_secs_f64(),
    }
}
