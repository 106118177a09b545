//! Starting, steering and stopping the workers.

use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use core_affinity::CoreId;
use hdrhistogram::Histogram;
use loopmix_crypto::{Geometry, Kernel};
use loopmix_daemon::confine::Account;
use loopmix_daemon::{join_within, new_histogram};
use loopmix_os::{Doorbell, NumaNode, ThreadClock};

use super::backend::{BATCH, Backend, Plan};
use super::counters::Counters;
use super::feed::{Feed, Publisher};
use super::hatch::{ControlSide, hatch};
use super::pipeline::Pipeline;
use super::send_progress::SendProgress;
use super::snapshot::{Mode, Snapshot};
use super::time::Stopwatch;
use super::wicket::{DeskWicket, wicket};
use super::worker::Worker;

/// What every worker is built from.
#[derive(Clone)]
pub(crate) struct Blueprint {
    pub(crate) backend: Arc<dyn Backend>,
    pub(crate) plan: Plan,
    pub(crate) kernel: Kernel,
    pub(crate) geometry: Geometry,
    pub(crate) stopwatch: Stopwatch,
    /// The packets that each worker's wheel can hold.
    pub(crate) pool_capacity: usize,
    /// Whom the node is about to become.
    pub(crate) account: Option<Account>,
    /// The doorbell of a provider's desk.
    pub(crate) desk: Option<Arc<Doorbell>>,
}

/// What other threads can see of a worker.
#[derive(Clone)]
pub(crate) struct WorkerView {
    pub(crate) core: Option<usize>,
    pub(crate) counters: Arc<Counters>,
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

struct Hand {
    thread: JoinHandle<Result<()>>,
    doorbell: Arc<Doorbell>,
}

/// The running workers. Dropping it stops them.
pub(crate) struct Crew {
    hands: Vec<Hand>,
    views: Vec<WorkerView>,
    hatches: Vec<ControlSide>,
    wickets: Vec<DeskWicket>,
    snapshots: Publisher<Snapshot>,
}

impl Crew {
    /// Starts a worker for each entry of `cores`, and returns once all have their queues.
    pub(crate) fn start(blueprint: &Blueprint, cores: &[Option<usize>]) -> Result<Self> {
        let snapshots = Publisher::new(Snapshot::default());
        let mut crew = Self {
            hands: Vec::new(),
            views: Vec::new(),
            hatches: Vec::new(),
            wickets: Vec::new(),
            snapshots,
        };
        for (index, &core) in cores.iter().enumerate() {
            crew.hire(blueprint.clone(), index, core)?;
        }
        Ok(crew)
    }

    fn hire(&mut self, blueprint: Blueprint, index: usize, core: Option<usize>) -> Result<()> {
        let doorbell = Arc::new(Doorbell::new().context("cannot make an event descriptor")?);
        let counters = Arc::new(Counters::default());
        let (hatch, control) = hatch(*blueprint.plan.datagram_bytes.end(), Arc::clone(&doorbell));
        self.hatches.push(control);
        let pair = |desk| wicket(*blueprint.plan.datagram_bytes.end(), &doorbell, desk);
        let (wicket, desk_side) = blueprint.desk.as_ref().map(pair).unzip();
        self.wickets.extend(desk_side);
        let (ready, started) = mpsc::channel();
        let work = {
            let (doorbell, counters) = (Arc::clone(&doorbell), Arc::clone(&counters));
            let snapshots = self.snapshots.subscribe();
            move || {
                let Blueprint {
                    backend,
                    plan,
                    kernel,
                    geometry,
                    stopwatch,
                    pool_capacity,
                    account,
                    ..
                } = blueprint;
                // Pin first, so that the worker's memory lands on its own NUMA node.
                if let Some(id) = core.filter(|&id| !core_affinity::set_for_current(CoreId { id }))
                {
                    bail!("cannot pin a worker to core {id}; change `dataplane.cores`");
                }
                loopmix_os::sharpen_timers();
                let queue = backend.open(index, doorbell)?;
                account.map(Account::confine_this_thread).transpose()?;
                let pipeline = Pipeline::new(kernel, geometry, pool_capacity, stopwatch.now());
                let _ = ready.send((ThreadClock::current()?, NumaNode::current()));
                let busy_poll = plan.busy_poll;
                let frames = Vec::with_capacity(BATCH);
                Worker {
                    queue,
                    pipeline,
                    snapshots,
                    counters,
                    hatch,
                    wicket,
                    stopwatch,
                    busy_poll,
                    send_progress: SendProgress::default(),
                    frames,
                }
                .run()
            }
        };
        let thread = loopmix_daemon::spawn(&format!("worker-{index}"), work)?;
        let hand = Hand { thread, doorbell };
        match started.recv() {
            Ok((cpu, numa)) => self.views.push(WorkerView { core, counters, cpu, numa }),
            Err(_) => return hand.join(),
        }
        self.hands.push(hand);
        Ok(())
    }

    pub(crate) fn views(&self) -> &[WorkerView] {
        &self.views
    }

    pub(crate) fn hatches(&mut self) -> &mut [ControlSide] {
        &mut self.hatches
    }

    /// What a provider's desk needs to work with these workers.
    pub(crate) fn connect_desk(&mut self) -> (Vec<DeskWicket>, Feed<Snapshot>) {
        (std::mem::take(&mut self.wickets), self.snapshots.subscribe())
    }

    /// Wakes the workers too, so that even idle ones let go of retired keys at once.
    pub(crate) fn publish(&mut self, snapshot: Snapshot) {
        self.snapshots.publish(snapshot);
        self.hands.iter().for_each(|hand| hand.doorbell.ring());
    }

    /// Frees old snapshots and reaps workers. Returns whether any is still running.
    pub(crate) fn supervise(&mut self) -> Result<bool> {
        self.snapshots.collect();
        for hand in self.hands.extract_if(.., |hand| hand.thread.is_finished()) {
            hand.join().context("a worker failed")?;
        }
        Ok(!self.hands.is_empty())
    }
}

impl Hand {
    fn join(self) -> Result<()> {
        self.thread.join().map_err(|_| anyhow!("it panicked, which is a bug in loopmix"))?
    }
}

impl Drop for Crew {
    fn drop(&mut self) {
        self.publish(Snapshot { mode: Mode::Stopped, ..Snapshot::default() });
        let threads = self.hands.drain(..).map(|hand| hand.thread).collect();
        // A worker that is several snapshots behind gets this one only from `collect`.
        join_within(threads, Duration::from_secs(10), || self.snapshots.collect());
    }
}

#[cfg(test)]
mod tests;
