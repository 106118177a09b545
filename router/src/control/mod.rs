//! The control plane: one thread that tells the workers what is true, and never makes them wait.
//!
//! Whatever can block on a peer has a thread of its own: fetching documents, posting descriptors,
//! and the two servers.

mod descriptor_uploader;
mod epochs;
mod key_expiry_clock;
mod late_key;
mod load_meter;
mod loops;
mod startup;
mod status_report;
mod views;
mod watchdog;

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Result, ensure};
use loopmix_base::clock::{Moment, Stopwatch, WallClock};
use loopmix_base::config::Role;
use loopmix_base::http;
use loopmix_base::sockets::control_socket;
use loopmix_directory::Directory;
use loopmix_protocol::{DocumentId, Epoch, Health, KeyName};
use mio::{Events, Poll, Waker};

use self::descriptor_uploader::{DescriptorUploader, News, Outcome};
use self::epochs::Epochs;
use self::loops::Loops;
use self::status_report::Reporter;
use self::views::Views;
use self::watchdog::Watchdog;
use crate::NodeConfig;
use crate::dataplane::backend::Backend;
use crate::dataplane::snapshot::{Mode, Snapshot};
use crate::dataplane::worker_pool::WorkerPool;
use crate::provider::Provider;

const TICK: Duration = Duration::from_millis(50);

/// Beyond the longest delay, what is still held is stuck behind a dead link.
const DRAIN_SLACK: Duration = Duration::from_secs(2);

/// How other threads ask the control thread to end.
pub(crate) struct Shutdown {
    drain: AtomicBool,
    stop: AtomicBool,
    waker: Waker,
}

impl Shutdown {
    pub(crate) fn drain(&self) {
        self.drain.store(true, Ordering::Release);
        let _ = self.waker.wake();
    }

    pub(crate) fn stop(&self) {
        self.stop.store(true, Ordering::Release);
        let _ = self.waker.wake();
    }
}

/// Fields drop in order, and `epochs` must be last: it holds the locks on the directories.
pub(crate) struct Control {
    _servers: (control_socket::Server, Option<http::Server>),
    worker_pool: WorkerPool,
    /// After the workers, so that it stores all the mail that they have spooled.
    provider: Option<Provider>,
    backend: Arc<dyn Backend>,
    config: Arc<NodeConfig>,
    poll: Poll,
    shutdown: Arc<Shutdown>,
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
    /// Runs until it is told to stop, the workers have drained, or one of them fails.
    pub(crate) fn run(mut self) -> Result<()> {
        let mut events = Events::with_capacity(1);
        let mut give_up: Option<Moment> = None;
        while self.worker_pool.supervise()? && !self.shutdown.stop.load(Ordering::Acquire) {
            let now = self.stopwatch.now();
            if self.shutdown.drain.load(Ordering::Acquire) && give_up.is_none() {
                give_up = Some(now.plus(self.epochs.longest_delay() + DRAIN_SLACK));
            }
            if give_up.is_some_and(|time| now > time) {
                log::warn!("stopping with packets that could not be sent");
                break;
            }
            if let Some(provider) = &self.provider {
                provider.supervise(self.epochs.live().values(), self.clock.now())?;
            }
            if give_up.is_none() {
                self.watch()?;
            }
            self.tick(give_up.is_some());
            match self.poll.poll(&mut events, Some(TICK)) {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                polled => polled?,
            }
        }
        Ok(())
    }

    fn watch(&mut self) -> Result<()> {
        let stats = self.provider.as_ref().map(Provider::stats);
        let workers = self.worker_pool.views().iter().map(|worker| worker.counters.heartbeat.get());
        self.forwarders.listen(workers);
        self.store_writer.listen(stats.iter().map(|stats| stats.writer.heartbeat.get()));
        ensure!(!self.forwarders.is_hopeless(), "a worker has been stalled for half a minute");
        Ok(())
    }

    fn tick(&mut self, draining: bool) {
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
            self.loops.settle(self.worker_pool.loop_channels(), self.stopwatch.now());
        }
        let mode = match (draining, self.loops.halt()) {
            (true, halted) => Mode::Draining { halted },
            (false, true) => Mode::Halted,
            (false, false) => Mode::Forwarding,
        };
        if epochs_changed || mode != self.mode || Some(current) != self.current {
            self.publish(mode, current);
        }
        self.backend.maintain(&self.next_hops);

        let us = self.epochs.live().get(&current).filter(|_| !draining).map(|live| &live.us);
        let epoch = self.views.by_epoch.get(&current).zip(us);
        self.loops.send(epoch, self.worker_pool.loop_channels(), self.stopwatch.now());
        let fault = self.report(current, &outcomes);
        self.announce(current, &held, fault);
    }

    /// Gives the uploaders what the authorities are to know.
    fn announce(&mut self, current: Epoch, held: &[DocumentId], fault: Option<String>) {
        if self.uploaders.is_empty() {
            return;
        }
        let health = Health {
            is_provider: self.config.settings.role == Role::Provider,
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

    fn publish(&mut self, mode: Mode, current: Epoch) {
        let epochs: Vec<_> = self.epochs.live().values().cloned().collect();
        self.next_hops = epochs.iter().flat_map(|epoch| epoch.next_hop_addresses()).collect();
        self.next_hops.sort();
        self.next_hops.dedup();
        // Routes first, so that no packet of a new epoch finds its next hop unknown.
        self.backend.maintain(&self.next_hops);
        self.mode = mode;
        self.current = Some(current);
        self.worker_pool.publish(Snapshot { mode, epochs, current: self.current });
    }
}
