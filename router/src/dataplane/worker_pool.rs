//! The worker threads: starting them, watching them, and stopping them.

use std::sync::mpsc;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use core_affinity::CoreId;
use loopmix_base::threads::join_within;
use loopmix_os::privileges::UnixUser;
use loopmix_os::{NumaNode, ThreadClock};

use super::clock::HostClock;
use super::snapshot::{Mode, Snapshot};
use super::worker::UnopenedWorker;
use super::worker_channels::WorkerChannels;

/// What others can see of a worker's thread.
#[derive(Clone)]
pub struct WorkerThread {
    pub core: Option<usize>,
    pub cpu: ThreadClock,
    pub numa: NumaNode,
}

/// The running workers. Dropping it stops them.
pub struct WorkerPool {
    handles: Vec<JoinHandle<Result<()>>>,
    threads: Vec<WorkerThread>,
    pub channels: WorkerChannels,
}

impl WorkerPool {
    /// Starts each worker on its entry of `cores`, and returns once all have their queues.
    /// `unix_user` is whom the node is about to become.
    pub fn start(
        (channels, workers): (WorkerChannels, Vec<UnopenedWorker>),
        cores: &[Option<usize>],
        clock: &HostClock,
        unix_user: Option<UnixUser>,
    ) -> Result<Self> {
        let mut worker_pool = Self { handles: Vec::new(), threads: Vec::new(), channels };
        for (worker, &core) in workers.into_iter().zip(cores) {
            worker_pool.spawn(worker, core, clock.clone(), unix_user)?;
        }
        Ok(worker_pool)
    }

    fn spawn(
        &mut self,
        worker: UnopenedWorker,
        core: Option<usize>,
        clock: HostClock,
        unix_user: Option<UnixUser>,
    ) -> Result<()> {
        let name = format!("worker-{}", worker.index);
        let (ready, started) = mpsc::channel();
        let work = move || {
            // Pin first, so that the worker's memory lands on its own NUMA node.
            if let Some(id) = core.filter(|&id| !core_affinity::set_for_current(CoreId { id })) {
                bail!("cannot pin a worker to core {id}; change `dataplane.cores`");
            }
            loopmix_os::sharpen_timers();
            let mut worker = worker.open(&clock)?;
            unix_user.map(UnixUser::confine_this_thread).transpose()?;
            let _ = ready.send((ThreadClock::current()?, NumaNode::current()));
            worker.run(&clock)
        };
        let handle = loopmix_base::threads::spawn(&name, work)?;
        match started.recv() {
            Ok((cpu, numa)) => self.threads.push(WorkerThread { core, cpu, numa }),
            Err(_) => return join(handle),
        }
        self.handles.push(handle);
        Ok(())
    }

    /// Each worker's.
    pub fn threads(&self) -> &[WorkerThread] {
        &self.threads
    }

    /// Frees old snapshots and reaps workers. Returns whether any is still running.
    pub fn supervise(&mut self) -> Result<bool> {
        self.channels.collect();
        for handle in self.handles.extract_if(.., |handle| handle.is_finished()) {
            join(handle).context("a worker failed")?;
        }
        Ok(!self.handles.is_empty())
    }
}

fn join(handle: JoinHandle<Result<()>>) -> Result<()> {
    handle.join().map_err(|_| anyhow!("it panicked, which is a bug in loopmix"))?
}

impl Drop for WorkerPool {
    fn drop(&mut self) {
        self.channels.publish(Snapshot { mode: Mode::Stopped, ..Snapshot::default() });
        let handles = std::mem::take(&mut self.handles);
        // A worker that is several snapshots behind gets this one only from `collect`.
        join_within(handles, Duration::from_secs(10), || self.channels.collect());
    }
}

#[cfg(test)]
mod tests;
