//! Starting a node: everything that needs a privilege, or can fail for good.

use std::sync::Arc;

use anyhow::{Context, Result};
use loopmix_crypto::SecureRng;
use loopmix_daemon::confine::Account;
use loopmix_daemon::{Directory, Role, WallClock, control_socket, http, key_file};
use loopmix_os::Doorbell;
use mio::{Poll, Token, Waker};

use super::announcer::Announcer;
use super::epochs::Epochs;
use super::loops::{Loops, Source};
use super::report::Reporter;
use super::watchdog::Watchdog;
use super::{Control, Orders};
use crate::dataplane::crew::{Blueprint, Crew};
use crate::dataplane::snapshot::Mode;
use crate::dataplane::time::Stopwatch;
use crate::monitor::Monitor;
use crate::provider::{Provider, Request, Wiring};
use crate::{NodeConfig, metrics};

impl Control {
    /// The node listens before it announces itself, so one that cannot start is never listed.
    pub(crate) fn start(
        config: NodeConfig,
        clock: WallClock,
    ) -> Result<(Self, Arc<Orders>, Monitor)> {
        let config = Arc::new(config);
        let NodeConfig { settings, network, kernel, plan, address } = &*config;
        let account = settings.user.as_deref().map(Account::named).transpose()?;
        let open_state = || {
            let identity = key_file::read_identity(&settings.state_dir)?;
            Ok((config.open_key_store(&identity.id())?, identity))
        };
        let (store, identity) = Account::borrow(account, open_state)?;
        let id = identity.id();

        let backend =
            settings.dataplane.backend.open(plan, settings.dataplane.interface.as_deref())?;
        let stopwatch = Stopwatch::start();
        let desk = (settings.role == Role::Provider).then(Doorbell::new).transpose()?.map(Arc::new);
        let blueprint = Blueprint {
            backend: Arc::clone(&backend),
            plan: plan.clone(),
            kernel: *kernel,
            geometry: network.geometry,
            stopwatch,
            pool_capacity: config.pool_capacity(),
            account,
            desk: desk.clone(),
        };
        let mut crew = Crew::start(&blueprint, &settings.dataplane.placement(backend.workers()))?;
        let metrics = settings.metrics.map(http::listen).transpose()?;
        // The workers have their queues, and nothing from here on needs a privilege.
        account.map(Account::become_for_good).transpose()?;

        let open_desk = |doorbell| {
            let (wickets, snapshots) = crew.connect_desk();
            let socket = backend.listening_socket()?;
            let clock = clock.clone();
            Provider::start(
                &config,
                Wiring { wickets, snapshots, doorbell, socket, stopwatch, clock },
            )
        };
        let provider = desk.map(open_desk).transpose()?;

        let books = provider.as_ref().map(|provider| Arc::clone(provider.books()));
        let monitor = Monitor::new(&config, id, &backend, crew.views(), books);
        let (watched, registrar) = (monitor.clone(), provider.as_ref().map(Provider::registrar));
        let control_socket =
            control_socket::Server::start(&settings.state_dir, move |request| match request {
                Request::Status => Ok(serde_json::to_value(watched.status())?),
                Request::Users(news) => {
                    registrar.as_ref().context("a mix has no users")?.hear(news).map(Into::into)
                }
            })?;
        let metrics = metrics.map(|port| metrics::serve(port, monitor.clone())).transpose()?;
        log::info!(
            "{} {id:.16} listens on {}: backend {}{}, kernel {}, {} worker(s)",
            settings.role,
            settings.listen,
            backend.name(),
            backend.xdp_mode().map(|mode| format!(" in {mode} mode")).unwrap_or_default(),
            kernel.name(),
            backend.workers(),
        );

        let announce =
            |url| Announcer::start(url, network.clone(), identity, *address, clock.clone());
        let numa = crew.views().iter().map(|worker| worker.numa).collect();
        let poll = Poll::new()?;
        let waker = Waker::new(poll.registry(), Token(0))?;
        let orders = Arc::new(Orders { drain: false.into(), stop: false.into(), waker });
        let source = Source::new(*kernel, network.geometry, SecureRng::new());
        let control = Self {
            _servers: (control_socket, metrics),
            directory: Directory::start(network, &settings.state_dir, &clock)?,
            announcer: network.authority.as_deref().map(announce).transpose()?,
            epochs: Epochs::new(id, Arc::clone(&config), store, numa, clock.now(), stopwatch.now()),
            loops: Loops::new(&settings.loops, source),
            reporter: Reporter::new(monitor.clone(), crew.views().len()),
            orders: Arc::clone(&orders),
            forwarders: Watchdog::default(),
            clerk: Watchdog::default(),
            mode: Mode::Forwarding,
            next_hops: Vec::new(),
            config: Arc::clone(&config),
            crew,
            provider,
            backend,
            poll,
            clock,
            stopwatch,
        };
        Ok((control, orders, monitor))
    }
}
