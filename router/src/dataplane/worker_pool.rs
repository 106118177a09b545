//! The worker threads: starting them, publishing snapshots to them, and stopping them.

use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use core_affinity::CoreId;
use hdrhistogram::Histogram;
use loopmix_base::clock::Stopwatch;
use loopmix_base::threads::join_within;
use loopmix_os::privileges::UnixUser;
use loopmix_os::{Doorbell, NumaNode, ThreadClock};
use loopmix_protocol::histogram::new_histogram;

use super::backend::{BATCH, Backend, BackendConfig};
use super::counters::SharedCounters;
use super::hand_over::HandOver;
use super::loop_channel::{ControlLoopChannel, loop_channel};
use super::pipeline::{Pipeline, PipelineConfig};
use super::send_progress::SendProgress;
use super::snapshot::{Mode, Snapshot};
use super::watch::Publisher;
use super::worker::Worker;
use crate::provider::Service;

/// What every worker is built from.
#[derive(Clone)]
pub(crate) struct WorkerConfig {
    pub(crate) backend: Arc<dyn Backend>,
    pub(crate) backend_config: BackendConfig,
    pub(crate) pipeline: PipelineConfig,
    pub(crate) stopwatch: Stopwatch,
    /// Whom the node is about to become.
    pub(crate) unix_user: Option<UnixUser>,
}

/// What other threads can see of a worker.
#[derive(Clone)]
pub(crate) struct WorkerView {
    pub(crate) core: Option<usize>,
    pub(crate) counters: SharedCounters,
    pub(crate) cpu: ThreadClock,
    pub(crate) numa: NumaNode,
}

impl WorkerView {
    /// Of all packets that `workers` have sent, in microseconds.
    pub(crate) fn lateness(workers: &[Self]) -> Histogram<u64> {
        let mut lateness = new_histogram();
        workers.iter().for_each(|worker| worker.counters.lateness.add_to(&mut lateness));
        lateness
    }
}

struct WorkerHandle {
    thread: JoinHandle<Result<()>>,
    doorbell: Arc<Doorbell>,
}

/// The running workers. Dropping it stops them.
pub(crate) struct WorkerPool {
    handles: Vec<WorkerHandle>,
    views: Vec<WorkerView>,
    loop_channels: Vec<ControlLoopChannel>,
    snapshots: Publisher<Snapshot>,
}

impl WorkerPool {
    /// Starts a worker for each entry of `cores`, and returns once all have their queues. A
    /// provider has one of `services` for each.
    pub(crate) fn start(
        worker_config: &WorkerConfig,
        cores: &[Option<usize>],
        services: Vec<Service>,
    ) -> Result<Self> {
        let mut services = services.into_iter();
        let snapshots = Publisher::new(Snapshot::default());
        let mut worker_pool =
            Self { handles: Vec::new(), views: Vec::new(), loop_channels: Vec::new(), snapshots };
        let doorbells = cores.iter().map(|_| Doorbell::new().map(Arc::new));
        let doorbells: Vec<_> =
            doorbells.collect::<Result<_, _>>().context("cannot make an event descriptor")?;
        for (index, hand_over) in HandOver::connect(&doorbells).into_iter().enumerate() {
            let doorbell = Arc::clone(&doorbells[index]);
            worker_pool.spawn(
                worker_config.clone(),
                index,
                cores[index],
                doorbell,
                hand_over,
                services.next(),
            )?;
        }
        Ok(worker_pool)
    }

    fn spawn(
        &mut self,
        worker_config: WorkerConfig,
        index: usize,
        core: Option<usize>,
        doorbell: Arc<Doorbell>,
        hand_over: HandOver,
        service: Option<Service>,
    ) -> Result<()> {
        let counters = SharedCounters::default();
        let (loop_channel, control) =
            loop_channel(*worker_config.backend_config.datagram_bytes.end(), Arc::clone(&doorbell));
        self.loop_channels.push(control);
        let (ready, started) = mpsc::channel();
        let work = {
            let doorbell = Arc::clone(&doorbell);
            let counters = Arc::clone(&counters);
            let snapshots = self.snapshots.subscribe();
            move || {
                let WorkerConfig {
                    backend, backend_config, pipeline, stopwatch, unix_user, ..
                } = worker_config;
                // Pin first, so that the worker's memory lands on its own NUMA node.
                if let Some(id) = core.filter(|&id| !core_affinity::set_for_current(CoreId { id }))
                {
                    bail!("cannot pin a worker to core {id}; change `dataplane.cores`");
                }
                loopmix_os::sharpen_timers();
                let queue = backend.open(index, doorbell)?;
                unix_user.map(UnixUser::confine_this_thread).transpose()?;
                let pipeline = Pipeline::new(pipeline, hand_over, stopwatch.now());
                let _ = ready.send((ThreadClock::current()?, NumaNode::current()));
                let busy_poll = backend_config.busy_poll;
                let frames = Vec::with_capacity(BATCH);
                Worker {
                    queue,
                    pipeline,
                    snapshots,
                    counters,
                    loop_channel,
                    service,
                    stopwatch,
                    busy_poll,
                    send_progress: SendProgress::default(),
                    frames,
                }
                .run()
            }
        };
        let thread = loopmix_base::threads::spawn(&format!("worker-{index}"), work)?;
        let handle = WorkerHandle { thread, doorbell };
        match started.recv() {
            Ok((cpu, numa)) => self.views.push(WorkerView { core, counters, cpu, numa }),
            Err(_) => return handle.join(),
        }
        self.handles.push(handle);
        Ok(())
    }

    pub(crate) fn views(&self) -> &[WorkerView] {
        &self.views
    }

    pub(crate) fn loop_channels(&mut self) -> &mut [ControlLoopChannel] {
        &mut self.loop_channels
    }

    /// Wakes the workers too, so that even idle ones let go of retired keys at once.
    pub(crate) fn publish(&mut self, snapshot: Snapshot) {
        self.snapshots.publish(snapshot);
        self.handles.iter().for_each(|handle| handle.doorbell.ring());
    }

    /// Frees old snapshots and reaps workers. Returns whether any is still running.
    pub(crate) fn supervise(&mut self) -> Result<bool> {
        self.snapshots.collect();
        for handle in self.handles.extract_if(.., |handle| handle.thread.is_finished()) {
            handle.join().context("a worker failed")?;
        }
        Ok(!self.handles.is_empty())
    }
}

impl WorkerHandle {
    fn join(self) -> Result<()> {
        self.thread.join().map_err(|_| anyhow!("it panicked, which is a bug in loopmix"))?
    }
}

impl Drop for WorkerPool {
    fn drop(&mut self) {
        self.publish(Snapshot { mode: Mode::Stopped, ..Snapshot::default() });
        let threads = self.handles.drain(..).map(|handle| handle.thread).collect();
        // A worker that is several snapshots behind gets this one only from `collect`.
        join_within(threads, Duration::from_secs(10), || self.snapshots.collect());
    }
}

#[cfg(test)]
mod tests;
