//! Starting a node: everything that needs a privilege, or can fail for good.

use std::sync::Arc;

use anyhow::{Context, Result};
use loopmix_base::clock::{Stopwatch, WallClock};
use loopmix_base::disk::key_file;
use loopmix_base::http;
use loopmix_base::sockets::control_socket;
use loopmix_crypto::SecureRng;
use loopmix_directory::{Cache, Directory};
use loopmix_os::privileges::UnixUser;
use mio::{Poll, Token, Waker};

use super::descriptor_uploader::{DescriptorUploader, Poster};
use super::epochs::Epochs;
use super::loops::{LoopGenerator, Loops};
use super::status_report::Reporter;
use super::views::Views;
use super::watchdog::Watchdog;
use super::{Control, Shutdown};
use crate::dataplane::snapshot::Mode;
use crate::dataplane::worker_pool::{WorkerConfig, WorkerPool};
use crate::provider::{Provider, Request};
use crate::status_collector::StatusCollector;
use crate::{NodeConfig, metrics};

impl Control {
    /// The node listens before it announces itself, so one that cannot start is never listed.
    pub(crate) fn start(
        config: NodeConfig,
        clock: WallClock,
    ) -> Result<(Self, Arc<Shutdown>, StatusCollector)> {
        let config = Arc::new(config);
        let NodeConfig { settings, network, kernel, backend_config, address } = &*config;
        let unix_user = settings.user.as_deref().map(UnixUser::named).transpose()?;
        let open_state = || {
            let identity = key_file::read_identity(&settings.state_dir)?;
            Ok((config.open_key_store(&identity.id())?, identity))
        };
        let (store, identity) = UnixUser::borrow(unix_user, open_state)?;
        let id = identity.id();
        config.check_fits()?;
        let spool = UnixUser::borrow(unix_user, || config.open_spool(&id))?;

        let backend = settings
            .dataplane
            .backend
            .open(backend_config, settings.dataplane.interface.as_deref())?;
        let stopwatch = Stopwatch::start();
        let (provider, services) = config.prepare_provider(spool, backend.workers(), &clock)?;
        let worker_config = WorkerConfig {
            backend: Arc::clone(&backend),
            backend_config: backend_config.clone(),
            pipeline: config.pipeline_config(),
            stopwatch,
            unix_user,
        };
        let placement = settings.dataplane.placement(backend.workers());
        warn_of_shared_cores(&placement);
        let worker_pool = WorkerPool::start(&worker_config, &placement, services)?;
        let metrics = settings.metrics.map(http::listen).transpose()?;
        // The workers have their queues, and nothing from here on needs a privilege.
        unix_user.map(UnixUser::become_for_good).transpose()?;

        let provider =
            provider.map(|provider| provider.start(config.store(), stopwatch)).transpose()?;

        let stats = provider.as_ref().map(|provider| Arc::clone(provider.stats()));
        let collector = StatusCollector::new(&config, id, &backend, worker_pool.views(), stats);
        let watched = collector.clone();
        let account_sync = provider.as_ref().map(Provider::account_sync);
        let control_socket =
            control_socket::Server::start(&settings.state_dir, move |request| match request {
                Request::Status => Ok(serde_json::to_value(watched.status())?),
                Request::Users(event) => account_sync
                    .as_ref()
                    .context("a mix has no users")?
                    .apply(event)
                    .map(Into::into),
            })?;
        let metrics = metrics.map(|port| metrics::serve(port, collector.clone())).transpose()?;
        log::info!(
            "{} {id:.16} listens on {}: backend {}{}, kernel {}, {} worker(s)",
            settings.role,
            settings.listen,
            backend.name(),
            backend.xdp_mode().map(|mode| format!(" in {mode} mode")).unwrap_or_default(),
            kernel.name(),
            backend.workers(),
        );

        let poster = Poster {
            network: network.clone(),
            cache: Cache::in_state_dir(&settings.state_dir),
            identity,
            address: *address,
            clock: clock.clone(),
        };
        let numa = worker_pool.views().iter().map(|worker| worker.numa).collect();
        let poll = Poll::new()?;
        let waker = Waker::new(poll.registry(), Token(0))?;
        let shutdown = Arc::new(Shutdown { drain: false.into(), stop: false.into(), waker });
        let generator = LoopGenerator::new(*kernel, network.geometry, SecureRng::new());
        let control = Self {
            _servers: (control_socket, metrics),
            directory: Directory::start(network, &settings.state_dir, stopwatch, &clock)?,
            uploaders: DescriptorUploader::start_all(&poster)?,
            views: Views::default(),
            epochs: Epochs::new(id, Arc::clone(&config), store, numa, clock.now(), stopwatch.now())
                .serving(provider.as_ref().map(Provider::account_sync)),
            loops: Loops::new(&settings.loops, generator),
            reporter: Reporter::new(collector.clone(), worker_pool.views().len()),
            shutdown: Arc::clone(&shutdown),
            forwarders: Watchdog::default(),
            store_writer: Watchdog::default(),
            mode: Mode::Forwarding,
            current: None,
            next_hops: Vec::new(),
            config: Arc::clone(&config),
            worker_pool,
            provider,
            backend,
            poll,
            clock,
            stopwatch,
        };
        Ok((control, shutdown, collector))
    }
}

fn warn_of_shared_cores(placement: &[Option<usize>]) {
    let workers = placement.len();
    let cores = std::collections::BTreeSet::from_iter(placement.iter().flatten()).len();
    if (1..workers).contains(&cores) {
        log::warn!(
            "{workers} workers are pinned to {cores} core(s), which makes packets late; allow more \
             cores, or lower `dataplane.workers` or the NIC's queues"
        );
    }
}
