//! A running node's [`Status`], for any thread.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use loopmix_base::threads::lock;
use loopmix_protocol::NodeId;
use loopmix_provider::Provider;
use loopmix_router::{Backend, ControlStatus, WorkerPool};

use crate::config::NodeConfig;
use crate::status::Status;
use crate::status_assembler::StatusAssembler;

/// The control thread reports twenty times a second.
const STALE: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub(crate) struct StatusCollector {
    assembler: Arc<StatusAssembler>,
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
        let stats = provider.map(|provider| Arc::clone(provider.stats()));
        let assembler =
            StatusAssembler::new(config, id, backend, worker_pool.channels.counters(), stats);
        let epoch = config.network.epoch.epoch_at(SystemTime::now()).0;
        let starting =
            ControlStatus { epoch, problem: Some("starting".into()), ..ControlStatus::default() };
        Self {
            assembler: assembler.with_threads(worker_pool.threads()).into(),
            report: Arc::new(Mutex::new((starting, Instant::now()))),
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
        self.assembler.status(report)
    }
}
