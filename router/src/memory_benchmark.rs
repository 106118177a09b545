//! A node's workers, fed from memory. This serves `loopmix bench memory`, and is not a stable API.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use loopmix_base::clock::{Stopwatch, WallClock};
use loopmix_base::disk::key_file;
use loopmix_crypto::{ReplayTag, SecureRng};
use loopmix_protocol::Topology;
use loopmix_protocol::link::SenderId;
use loopmix_protocol::user::Cookie;
use rand::RngExt;

use crate::dataplane::backend::memory::{MemoryBackend, SOURCE};
use crate::dataplane::backend::{BATCH, Backend};
use crate::dataplane::loop_channel::OutgoingLoop;
use crate::dataplane::onward::Onward;
use crate::dataplane::replay::Verdict;
use crate::dataplane::snapshot::{LiveEpoch, Snapshot};
use crate::dataplane::worker_pool::{WorkerConfig, WorkerPool};
use crate::provider::Provider;
use crate::status::FilterStatus;
use crate::status_collector::StatusCollector;
use crate::{NodeConfig, Status};

/// The workers, pipeline and filter of a real node, without its backend or its control plane.
pub struct Workers {
    worker_pool: WorkerPool,
    _provider: Option<Provider>,
    collector: StatusCollector,
    epoch: Arc<LiveEpoch>,
    stopwatch: Stopwatch,
    flowing: Arc<AtomicBool>,
    filler: Vec<u8>,
}

impl Workers {
    /// Starts them idle. `datagrams` lie end to end, and are each taken once.
    pub fn start(config: &NodeConfig, topology: Topology, datagrams: Vec<u8>) -> Result<Self> {
        Self::start_with(config, topology, |_| Ok(datagrams))
    }

    /// The same for a provider, whose datagrams are made from a function that gives each user's cookie.
    pub fn start_with(
        config: &NodeConfig,
        topology: Topology,
        make_datagrams: impl FnOnce(&(dyn Fn(SenderId) -> Cookie + Sync)) -> Result<Vec<u8>>,
    ) -> Result<Self> {
        let id = key_file::read_identity(&config.settings.state_dir)?.id();
        let topology = Arc::new(topology);
        let store = config.open_key_store(&id)?;
        let us = topology.node(&id).context("the topology does not list the node")?;
        let capacity = config.filter_capacity(topology.parameters());
        let (secrets, filter) = store.activate(topology.epoch(), &us.keys, capacity, |_| Ok(()))?;

        let backend_config = config.backend_config.clone();
        let stopwatch = Stopwatch::start();
        let workers = backend_config.workers.unwrap_or(1);
        let (provider, services) =
            config.prepare_provider(config.open_spool(&id)?, workers, &WallClock::default())?;
        let provider =
            provider.map(|provider| provider.start(config.store(), stopwatch)).transpose()?;
        let sessions =
            provider.as_ref().map(|provider| provider.account_sync().open_epoch(topology.epoch()));
        let epoch =
            Arc::new(LiveEpoch::new(&topology, us, secrets, filter)?.with_sessions(sessions));
        let pull_interval = topology.parameters().clients.pull_interval;
        let datagrams = make_datagrams(&|user| {
            let cookie =
                |provider: &Provider| provider.cookie(user, SOURCE, stopwatch.now(), pull_interval);
            provider.as_ref().map(cookie).unwrap_or_default()
        })?;

        let flowing = Arc::default();
        let backend: Arc<dyn Backend> =
            Arc::new(MemoryBackend::new(backend_config.clone(), datagrams, Arc::clone(&flowing))?);
        let filler = vec![1; *backend_config.datagram_bytes.end()];
        let worker_config = WorkerConfig {
            backend: Arc::clone(&backend),
            backend_config,
            pipeline: config.pipeline_config(),
            stopwatch,
            unix_user: None,
        };
        let placement = config.settings.dataplane.placement(workers);
        let mut worker_pool = WorkerPool::start(&worker_config, &placement, services)?;
        worker_pool.publish(Snapshot { epochs: vec![Arc::clone(&epoch)], ..Snapshot::default() });
        let stats = provider.as_ref().map(|provider| Arc::clone(provider.stats()));
        let collector = StatusCollector::new(config, id, &backend, worker_pool.views(), stats);
        Ok(Self { worker_pool, _provider: provider, collector, epoch, stopwatch, flowing, filler })
    }

    /// Adds about `count` random tags to the filter.
    pub fn fill_filter(&self, count: usize) {
        let mut rng = SecureRng::new();
        for _ in 0..count.div_ceil(BATCH) {
            let tags = [(); BATCH].map(|()| ReplayTag::from_bytes(rng.random()));
            self.epoch.filter.admit(&tags, &mut [Verdict::Full; BATCH]);
        }
    }

    /// Gives the workers in turn a packet to hold for each of `delays`, counted from now.
    pub fn fill_pool(&mut self, delays: impl Iterator<Item = Duration>) -> Result<()> {
        let LiveEpoch { topology, us, .. } = &*self.epoch;
        let next = topology.next_hops_of(us).first().context("the next layer is empty")?;
        let onward = Onward { next: SenderId::of(&next.id), epoch: topology.epoch() };
        let now = self.stopwatch.now();
        for (delay, worker) in delays.zip((0..self.worker_pool.views().len()).cycle()) {
            let outgoing_loop = OutgoingLoop { onward, deadline: now.plus(delay) };
            while self.worker_pool.loop_channels()[worker]
                .outgoing
                .try_send(outgoing_loop, &self.filler)
                .is_err()
            {
                ensure!(self.worker_pool.supervise()?, "the workers have stopped");
                self.worker_pool.loop_channels()[worker].outgoing.notify();
                std::thread::sleep(Duration::from_micros(100));
            }
        }
        Ok(())
    }

    /// Lets the datagrams in.
    pub fn open_tap(&self) {
        self.flowing.store(true, Relaxed);
    }

    /// The data plane's part of a status.
    pub fn status(&self) -> Status {
        let mut status = self.collector.status();
        status.filter = FilterStatus::of(&self.epoch.filter);
        status
    }
}
