//! Putting a [`Status`] together from any thread.

use std::sync::{Arc, Mutex, PoisonError, Weak};

use loopmix_protocol::NodeId;

use crate::dataplane::backend::Backend;
use crate::dataplane::counters::{Counter, Counters};
use crate::dataplane::crew::WorkerView;
use crate::dataplane::drop_reason::DropReason;
use crate::{NodeConfig, Status, WorkerStatus};

/// The control plane's part of the status.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Report {
    pub(crate) epoch: u32,
    pub(crate) serving: bool,
    pub(crate) problem: Option<String>,
}

#[derive(Clone)]
pub(crate) struct Monitor {
    /// The fields that never change.
    constant: Arc<Status>,
    /// Weak, so that a monitor keeps no port bound.
    backend: Weak<dyn Backend>,
    workers: Arc<[WorkerView]>,
    report: Arc<Mutex<Report>>,
}

impl Monitor {
    pub(crate) fn new(
        config: &NodeConfig,
        id: NodeId,
        backend: &Arc<dyn Backend>,
        workers: &[WorkerView],
    ) -> Self {
        let constant = Arc::new(Status {
            role: config.settings.role.to_string(),
            identity: id.to_string(),
            backend: backend.name().into(),
            xdp_mode: backend.xdp_mode().map(String::from),
            kernel: config.kernel.name().into(),
            ..Status::default()
        });
        let backend = Arc::downgrade(backend);
        Self { constant, backend, workers: workers.into(), report: Arc::default() }
    }

    pub(crate) fn update(&self, report: Report) {
        *self.report.lock().unwrap_or_else(PoisonError::into_inner) = report;
    }

    pub(crate) fn status(&self) -> Status {
        let report = self.report.lock().unwrap_or_else(PoisonError::into_inner).clone();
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
        Status {
            epoch: report.epoch,
            serving: report.serving,
            problem: report.problem,
            received: self.total(|c| &c.received) + kernel.ring_full + kernel.wrong_size,
            originated: self.total(|c| &c.originated),
            forwarded: self.total(|c| &c.forwarded),
            delivered: self.total(|c| &c.delivered),
            held: self.total(|c| &c.held),
            dropped: DropReason::ALL.iter().map(dropped).collect(),
            workers: self.workers.iter().map(worker_status).collect(),
            ..Status::clone(&self.constant)
        }
    }

    fn total(&self, counter: impl Fn(&Counters) -> &Counter) -> u64 {
        self.workers.iter().map(|worker| counter(&worker.counters).get()).sum()
    }
}

fn worker_status(worker: &WorkerView) -> WorkerStatus {
    WorkerStatus {
        core: worker.core,
        received: worker.counters.received.get(),
        forwarded: worker.counters.forwarded.get(),
        held: worker.counters.held.get(),
        cpu_seconds: worker.cpu.read().unwrap_or_default().as_secs_f64(),
    }
}
