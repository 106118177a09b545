//! The control plane: one thread that tells the workers what is true, and never makes them wait.

mod cautious_clock;
mod epochs;
pub(crate) mod key_store;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, SystemTime};

use anyhow::Result;
use loopmix_daemon::{Directory, WallClock, key_file};

use self::epochs::Epochs;
use crate::NodeConfig;
use crate::dataplane::backend::Backend;
use crate::dataplane::crew::{Blueprint, Crew};
use crate::dataplane::snapshot::{Mode, Snapshot};
use crate::dataplane::time::Stopwatch;
use crate::monitor::{Monitor, Report};

const TICK: Duration = Duration::from_millis(50);

/// Fields drop in order: the workers must be gone before the directories are unlocked.
pub(crate) struct Control {
    crew: Crew,
    backend: Arc<dyn Backend>,
    config: Arc<NodeConfig>,
    clock: WallClock,
    stopwatch: Stopwatch,
    directory: Directory,
    epochs: Epochs,
    mode: Mode,
    next_hops: Vec<SocketAddr>,
    monitor: Monitor,
    report: Report,
}

impl Control {
    /// Does everything that needs a privilege or can fail for good, and starts the workers.
    pub(crate) fn start(config: NodeConfig, clock: WallClock) -> Result<Self> {
        let config = Arc::new(config);
        let id = key_file::read_identity(&config.settings.state_dir)?.id();
        let store = config.open_key_store(&id)?;
        let dataplane = &config.settings.dataplane;
        let backend = dataplane.backend.open(&config.plan, dataplane.interface.as_deref())?;
        let stopwatch = Stopwatch::start();
        let blueprint = Blueprint {
            backend: Arc::clone(&backend),
            plan: config.plan.clone(),
            kernel: config.kernel,
            geometry: config.network.geometry,
            stopwatch,
        };
        let crew = Crew::start(&blueprint, &dataplane.placement(backend.workers()))?;
        log::info!(
            "{} {id:.16} listens on {}: backend {}{}, kernel {}, {} worker(s)",
            config.settings.role,
            config.settings.listen,
            backend.name(),
            backend.xdp_mode().map(|mode| format!(" in {mode} mode")).unwrap_or_default(),
            config.kernel.name(),
            backend.workers(),
        );
        Ok(Self {
            monitor: Monitor::new(&config, id, &backend, crew.views()),
            directory: Directory::new(config.network.clone()),
            epochs: Epochs::new(id, Arc::clone(&config), store, clock.now(), stopwatch.now()),
            mode: Mode::Forwarding,
            next_hops: Vec::new(),
            report: Report::default(),
            crew,
            backend,
            config,
            clock,
            stopwatch,
        })
    }

    pub(crate) fn monitor(&self) -> Monitor {
        self.monitor.clone()
    }

    /// Runs until the workers have stopped, on an order or by failing.
    pub(crate) fn run(mut self, orders: &Receiver<Mode>) -> Result<()> {
        while self.crew.supervise()? {
            self.tick();
            self.mode = match orders.recv_timeout(TICK) {
                Ok(mode) => mode,
                Err(RecvTimeoutError::Timeout) => continue,
                Err(RecvTimeoutError::Disconnected) => break,
            };
            self.publish();
        }
        Ok(())
    }

    fn tick(&mut self) {
        let (wall, now) = (self.clock.now(), self.stopwatch.now());
        self.directory.refresh(wall);
        if self.epochs.advance(&self.directory.documents(), wall, now) {
            self.publish();
        }
        self.backend.maintain(&self.next_hops);
        self.report(wall);
    }

    fn publish(&mut self) {
        let epochs: Vec<_> = self.epochs.live().values().cloned().collect();
        self.next_hops = epochs.iter().flat_map(|epoch| epoch.next_hop_addresses()).collect();
        self.next_hops.sort();
        self.next_hops.dedup();
        self.backend.maintain(&self.next_hops);
        self.crew.publish(Snapshot { mode: self.mode, epochs });
    }

    fn report(&mut self, wall: SystemTime) {
        let epoch = self.config.network.epoch.epoch_at(wall);
        let problem = (!self.epochs.live().contains_key(&epoch)).then(|| {
            let failure = self.epochs.failure(epoch).map(String::from);
            failure.or(self.directory.problem()).unwrap_or("it has no topology document".into())
        });
        let report = Report { epoch: epoch.0, serving: problem.is_none(), problem };
        match &report.problem {
            _ if report == self.report => return,
            None => log::info!("serving epoch {epoch}"),
            Some(problem) => log::warn!("not forwarding in epoch {epoch}: {problem}"),
        }
        self.monitor.update(report.clone());
        self.report = report;
    }
}
