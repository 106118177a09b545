//! The control plane: one thread that tells the workers what is true, and never makes them wait.
//!
//! Whatever can block on a peer has a thread of its own: fetching documents, and posting descriptors.

pub(crate) mod config;
mod descriptor_uploader;
mod epochs;
mod key_expiry_clock;
mod late_key;
mod load_meter;
mod loops;
pub(crate) mod status;
mod status_report;
mod views;
mod watchdog;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use loopmix_base::clock::{Stopwatch, WallClock};
use loopmix_crypto::SecureRng;
use loopmix_directory::{Cache, Directory};
use loopmix_protocol::{DocumentId, Epoch, Health, Identity, KeyName};

use self::config::ControlConfig;
use self::descriptor_uploader::{DescriptorUploader, News, Outcome, Poster};
use self::epochs::Epochs;
use self::loops::{LoopGenerator, Loops};
use self::status::{ControlStatus, LastHopHealth};
use self::status_report::Reporter;
use self::views::Views;
use self::watchdog::Watchdog;
use crate::dataplane::backend::Backend;
use crate::dataplane::clock::HostClock;
use crate::dataplane::last_hop::LastHopEpochs;
use crate::dataplane::snapshot::{LiveEpoch, Mode, Snapshot};
use crate::dataplane::worker_channels::WorkerChannels;
use crate::dataplane::worker_pool::WorkerThread;
use crate::key_store::KeyStore;

/// Fields drop in order, and `epochs` must be last: it holds the locks on the directories.
pub struct Control {
    backend: Arc<dyn Backend>,
    config: Arc<ControlConfig>,
    clock: WallClock,
    stopwatch: Stopwatch,
    directory: Directory,
    /// One for each authority.
    uploaders: Vec<DescriptorUploader>,
    views: Views,
    loops: Loops,
    reporter: Reporter,
    /// Watches the workers.
    forwarders: Watchdog,
    /// A stuck store is no reason to stop relaying, so it has its own.
    store_writer: Watchdog,
    /// What the workers were last told.
    mode: Mode,
    current: Option<Epoch>,
    next_hops: Vec<SocketAddr>,
    epochs: Epochs,
}

impl Control {
    /// Starts fetching documents and posting descriptors. Only a provider has a `last_hop`.
    pub fn start(
        config: ControlConfig,
        (identity, store): (Identity, KeyStore),
        backend: Arc<dyn Backend>,
        workers: &[WorkerThread],
        last_hop: Option<Arc<dyn LastHopEpochs>>,
        HostClock { stopwatch, wall: clock }: HostClock,
    ) -> Result<Self> {
        let config = Arc::new(config);
        let ControlConfig { network, state_dir, address, kernel, loops, .. } = &*config;
        let id = identity.id();
        let poster = Poster {
            network: network.clone(),
            cache: Cache::in_state_dir(state_dir),
            identity,
            address: *address,
            clock: clock.clone(),
        };
        let numa = workers.iter().map(|worker| worker.numa).collect();
        let generator = LoopGenerator::new(*kernel, network.geometry, SecureRng::new());
        Ok(Self {
            directory: Directory::start(network, state_dir, stopwatch, &clock)?,
            uploaders: DescriptorUploader::start_all(&poster)?,
            views: Views::default(),
            epochs: Epochs::new(id, Arc::clone(&config), store, numa, clock.now(), stopwatch.now())
                .serving(last_hop),
            loops: Loops::new(loops, generator),
            reporter: Reporter::new(workers.len()),
            forwarders: Watchdog::default(),
            store_writer: Watchdog::default(),
            mode: Mode::Forwarding,
            current: None,
            next_hops: Vec::new(),
            config: Arc::clone(&config),
            backend,
            clock,
            stopwatch,
        })
    }

    /// The epochs whose packets the node takes.
    pub fn live_epochs(&self) -> impl Iterator<Item = &Arc<LiveEpoch>> + Clone {
        self.epochs.live().values()
    }

    /// The longest that any packet now held can have left to wait.
    pub fn longest_delay(&self) -> Duration {
        self.epochs.longest_delay()
    }

    /// Listens for heartbeats. Call it before each tick, unless the node is draining.
    pub fn watch(&mut self, workers: &WorkerChannels, last_hop: &LastHopHealth) -> Result<()> {
        self.forwarders.listen(workers.counters().iter().map(|worker| worker.heartbeat.get()));
        self.store_writer.listen(last_hop.heartbeat.into_iter());
        ensure!(!self.forwarders.is_hopeless(), "a worker has been stalled for half a minute");
        Ok(())
    }

    /// Call it twenty times a second.
    pub fn tick(
        &mut self,
        workers: &mut WorkerChannels,
        last_hop: LastHopHealth,
        draining: bool,
    ) -> ControlStatus {
        let wall = self.clock.now();
        let current = self.config.network.epoch.epoch_at(wall);
        let revisions = self.directory.catalog().revisions().clone();
        let held = Vec::from_iter(revisions.keys().copied());
        let outcomes: Vec<Outcome> =
            self.uploaders.iter().map(DescriptorUploader::outcome).collect();
        let lists = outcomes.iter().filter_map(|outcome| outcome.candidates.clone()).collect();
        self.views.update(revisions, lists, &self.config.network.quorum);
        let epochs_changed = self.epochs.advance(&self.views, wall, self.stopwatch.now());

        // A draining node turns its own loops away, which must not look like an attack.
        if !draining {
            self.loops.settle(workers.loop_channels(), self.stopwatch.now());
        }
        let mode = match (draining, self.loops.halt()) {
            (true, halted) => Mode::Draining { halted },
            (false, true) => Mode::Halted,
            (false, false) => Mode::Forwarding,
        };
        if epochs_changed || mode != self.mode || Some(current) != self.current {
            self.publish(workers, mode, current);
        }
        self.backend.maintain(&self.next_hops);

        let us = self.epochs.live().get(&current).filter(|_| !draining).map(|live| &live.us);
        let epoch = self.views.by_epoch.get(&current).zip(us);
        self.loops.send(epoch, workers.loop_channels(), self.stopwatch.now());
        let (status, fault) = self.report(current, &outcomes, workers.counters(), last_hop);
        self.announce(current, &held, fault);
        status
    }

    /// Gives the uploaders what the authorities are to know.
    fn announce(&mut self, current: Epoch, held: &[DocumentId], fault: Option<String>) {
        if self.uploaders.is_empty() {
            return;
        }
        let health = Health {
            is_provider: self.epochs.has_last_hop(),
            geometry: self.config.network.geometry,
            fault: fault.map(|fault| fault.chars().take(Health::MAX_FAULT).collect()),
            self_test: self.loops.self_test(),
            failing: self.loops.failing().clone(),
        };
        let keys = self.epochs.keys_from(current, self.stopwatch.now()).clone();
        if keys.is_empty() && health.fault.is_none() {
            // They cannot be read while the first one is being brought into use.
            return;
        }
        let in_use = self.epochs.live().values().map(|live| KeyName::of(&live.us.keys)).collect();
        let news =
            News { keys, in_use, health, is_eager: held.iter().all(|id| id.epoch != current) };
        self.uploaders.iter().for_each(|uploader| uploader.update(&news, held));
    }

    fn publish(&mut self, workers: &mut WorkerChannels, mode: Mode, current: Epoch) {
        let epochs: Vec<_> = self.epochs.live().values().cloned().collect();
        self.next_hops = epochs.iter().flat_map(|epoch| epoch.next_hop_addresses()).collect();
        self.next_hops.sort();
        self.next_hops.dedup();
        // Routes first, so that no packet of a new epoch finds its next hop unknown.
        self.backend.maintain(&self.next_hops);
        self.mode = mode;
        self.current = Some(current);
        workers.publish(Snapshot { mode, epochs, current: self.current });
    }
}
