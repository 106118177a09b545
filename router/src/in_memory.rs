//! A node's workers, fed from memory. This serves `loopmix bench memory`, and is not a stable API.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use loopmix_crypto::{ReplayTag, SecureRng};
use loopmix_daemon::key_file;
use loopmix_protocol::Topology;
use rand::RngExt;

use crate::dataplane::backend::memory::{MemoryBackend, NOWHERE};
use crate::dataplane::backend::{BATCH, Backend};
use crate::dataplane::crew::{Blueprint, Crew};
use crate::dataplane::hatch::Departure;
use crate::dataplane::replay::Verdict;
use crate::dataplane::snapshot::{LiveEpoch, Mode, Snapshot};
use crate::dataplane::time::Stopwatch;
use crate::monitor::Monitor;
use crate::status::FilterStatus;
use crate::{NodeConfig, Status};

/// The workers, pipeline and filter of a real node, without its backend or its control plane.
pub struct Workers {
    crew: Crew,
    monitor: Monitor,
    epoch: Arc<LiveEpoch>,
    stopwatch: Stopwatch,
    flowing: Arc<AtomicBool>,
    filler: Vec<u8>,
}

impl Workers {
    /// Starts them idle. `datagrams` lie end to end, and are each taken once.
    pub fn start(config: &NodeConfig, topology: Topology, datagrams: Vec<u8>) -> Result<Self> {
        let id = key_file::read_identity(&config.settings.state_dir)?.id();
        let (topology, store) = (Arc::new(topology), config.open_key_store(&id)?);
        let us = topology.node(&id).context("the topology does not list the node")?;
        let capacity = config.filter_capacity(topology.parameters());
        let (secrets, filter) = store.activate(topology.epoch(), &us.keys, capacity)?;
        let epoch = Arc::new(LiveEpoch::new(&topology, us, secrets, filter)?);

        let (plan, flowing, stopwatch) = (config.plan.clone(), Arc::default(), Stopwatch::start());
        let backend: Arc<dyn Backend> = Arc::new(MemoryBackend {
            plan: plan.clone(),
            datagrams: datagrams.into(),
            flowing: Arc::clone(&flowing),
        });
        let (kernel, geometry, filler) =
            (config.kernel, config.network.geometry, vec![1; *plan.datagram_bytes.end()]);
        let blueprint = Blueprint {
            backend: Arc::clone(&backend),
            plan,
            kernel,
            geometry,
            stopwatch,
            pool_capacity: config.pool_capacity(),
            account: None,
            desk: None,
        };
        let mut crew =
            Crew::start(&blueprint, &config.settings.dataplane.placement(backend.workers()))?;
        crew.publish(Snapshot { mode: Mode::Forwarding, epochs: vec![Arc::clone(&epoch)] });
        let monitor = Monitor::new(config, id, &backend, crew.views(), None);
        Ok(Self { crew, monitor, epoch, stopwatch, flowing, filler })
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
        let now = self.stopwatch.now();
        for (delay, worker) in delays.zip((0..self.crew.views().len()).cycle()) {
            let departure = Departure { peer: NOWHERE, deadline: now.plus(delay) };
            while !self.crew.hatches()[worker].departures.load(departure, &self.filler) {
                ensure!(self.crew.supervise()?, "the workers have stopped");
                self.crew.hatches()[worker].departures.announce();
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
        let mut status = self.monitor.status();
        status.filter = FilterStatus::of(&self.epoch.filter);
        status
    }
}
