//! A node's workers, fed from memory. This serves `loopmix bench memory`, and is not a stable API.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use loopmix_base::clock::Stopwatch;
use loopmix_base::disk::key_file;
use loopmix_crypto::{ReplayTag, SecureRng};
use loopmix_protocol::Topology;
use loopmix_protocol::link::SenderId;
use loopmix_protocol::user::Cookie;
use loopmix_provider::Provider;
use loopmix_router::{
    BATCH, Backend, BootId, FilterStatus, HostClock, LiveEpoch, MemoryBackend, Onward,
    OutgoingLoop, Snapshot, Verdict, WorkerPool,
};
use rand::RngExt;

use crate::config::NodeConfig;
use crate::status::Status;
use crate::status_collector::StatusCollector;

/// The workers, pipeline and filter of a real node, without its backend or its control plane.
pub struct Workers {
    worker_pool: WorkerPool,
    _provider: Option<Provider>,
    collector: StatusCollector,
    epoch: Arc<LiveEpoch>,
    stopwatch: Stopwatch,
    memory: MemoryBackend,
    datagrams: Arc<Vec<u8>>,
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
        let store = config.open_key_store(&id, BootId::read()?)?;
        let us = topology.node(&id).context("the topology does not list the node")?;
        let capacity = config.control_config().filter_capacity(topology.parameters());
        let epoch = store.activate_unchecked(&topology, us, capacity, &mut SecureRng::new())?;

        let memory = MemoryBackend::new(config.backend_config.clone())?;
        let backend: Arc<dyn Backend> = Arc::new(memory.clone());
        let clock = HostClock::start();
        let stopwatch = clock.stopwatch;
        let (provider, workers) =
            config.connect_workers(&backend, config.open_spool(&id)?, &mut SecureRng::new())?;
        let provider =
            provider.map(|provider| provider.start(config.store(), clock.clone())).transpose()?;
        let sessions = provider
            .as_ref()
            .map(|provider| provider.account_sync().open_epoch(topology.epoch()) as _);
        let epoch = Arc::new(epoch.with_last_hop(sessions));
        let pull_interval = topology.parameters().clients.pull_interval;
        let datagrams = make_datagrams(&|user| {
            let cookie = |provider: &Provider| {
                provider.cookie(user, MemoryBackend::SOURCE, stopwatch.now(), pull_interval)
            };
            provider.as_ref().map(cookie).unwrap_or_default()
        })?;

        let filler = vec![1; *config.backend_config.datagram_bytes.end()];
        let placement = config.settings.dataplane.placement(backend.workers());
        let mut worker_pool = WorkerPool::start(workers, &placement, &clock, None)?;
        let snapshot = Snapshot { epochs: vec![Arc::clone(&epoch)], ..Snapshot::default() };
        worker_pool.channels.publish(snapshot);
        let collector = StatusCollector::new(config, id, &backend, &worker_pool, provider.as_ref());
        Ok(Self {
            worker_pool,
            _provider: provider,
            collector,
            epoch,
            stopwatch,
            memory,
            datagrams: datagrams.into(),
            filler,
        })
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
        for (delay, worker) in delays.zip((0..self.worker_pool.threads().len()).cycle()) {
            let outgoing_loop = OutgoingLoop { onward, deadline: now.plus(delay) };
            while self.worker_pool.channels.loop_channels()[worker]
                .outgoing
                .try_send(outgoing_loop, &self.filler)
                .is_err()
            {
                ensure!(self.worker_pool.supervise()?, "the workers have stopped");
                self.worker_pool.channels.loop_channels()[worker].outgoing.notify();
                std::thread::sleep(Duration::from_micros(100));
            }
        }
        Ok(())
    }

    /// Lets the datagrams in.
    pub fn open_tap(&self) {
        self.memory.feed(Arc::clone(&self.datagrams));
    }

    /// The data plane's part of a status.
    pub fn status(&self) -> Status {
        let mut status = self.collector.status();
        status.filter = FilterStatus::of(&self.epoch.filter);
        status
    }
}
