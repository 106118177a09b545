//! Starting a node: everything that needs a privilege, or can fail for good.

use std::sync::mpsc::RecvTimeoutError;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use loopmix_base::disk::key_file;
use loopmix_base::http;
use loopmix_base::sockets::control_socket;
use loopmix_crypto::SecureRng;
use loopmix_directory::{Cache, Directory};
use loopmix_os::privileges::UnixUser;
use loopmix_provider::store::{AccountEvent, Location};
use loopmix_provider::{Provider, Unopened};
use loopmix_router::{BootId, Clock, Control, HostClock, WorkerPool};
use serde::Deserialize;

use crate::config::NodeConfig;
use crate::control_thread::ControlThread;
use crate::key_driver::KeyDriver;
use crate::metrics;
use crate::status_collector::StatusCollector;

/// A store that opens within this time is not interrupted, nor worth a line in the log.
const PROMPTLY: Duration = Duration::from_secs(1);
const STOP_POLL: Duration = Duration::from_millis(20);

#[derive(Debug, thiserror::Error)]
#[error("the node was stopped before it had started")]
pub(crate) struct CalledOff;

/// What a node's control socket takes.
#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Request {
    Status,
    Users(AccountEvent),
}

/// The node listens before it announces itself, so one that cannot start is never listed.
pub(crate) fn start(
    config: &NodeConfig,
    should_stop: &mut dyn FnMut() -> bool,
) -> Result<ControlThread> {
    let NodeConfig { settings, network, kernel, backend_config, .. } = config;
    let unix_user = settings.user.as_deref().map(UnixUser::named).transpose()?;
    let open_state = || {
        let identity = key_file::read_identity(&settings.state_dir)?;
        Ok((config.open_key_store(&identity.id(), BootId::read()?)?, identity))
    };
    let (store, identity) = UnixUser::borrow(unix_user, open_state)?;
    let id = identity.id();
    config.check_fits()?;
    let spool = UnixUser::borrow(unix_user, || config.open_spool(&id))?;

    let dataplane = &settings.dataplane;
    let backend = dataplane.backend.open(backend_config, dataplane.interface.as_deref())?;
    let clock = HostClock::start();
    let (provider, workers) = config.connect_workers(&backend, spool, &mut SecureRng::new())?;
    let placement = dataplane.placement(backend.workers());
    warn_of_shared_cores(&placement);
    let worker_pool = WorkerPool::start(workers, &placement, &clock, unix_user)?;
    let metrics = settings.metrics.map(http::listen).transpose()?;
    // The workers have their queues, and nothing from here on needs a privilege.
    unix_user.map(UnixUser::become_for_good).transpose()?;

    let provider = provider
        .map(|provider| open_store(provider, config.store(), clock.clone(), should_stop))
        .transpose()?;

    let collector = StatusCollector::new(config, id, &backend, &worker_pool, provider.as_ref());
    let watched = collector.clone();
    let account_sync = provider.as_ref().map(Provider::account_sync);
    let control_socket =
        control_socket::Server::start(&settings.state_dir, move |request| match request {
            Request::Status => Ok(serde_json::to_value(watched.status())?),
            Request::Users(event) => {
                account_sync.as_ref().context("a mix has no users")?.apply(event).map(Into::into)
            }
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

    let directory = Directory::start(network, &settings.state_dir, clock.stopwatch, &clock.wall)?;
    let counters = worker_pool.channels.counters();
    let control = Control::new(
        config.control_config(),
        identity,
        counters,
        &mut SecureRng::new(),
        clock.now(),
    );
    let last_hop = provider.as_ref().map(|provider| Arc::new(provider.account_sync()) as _);
    let (event_sender, events) = mpsc::channel();
    Ok(ControlThread {
        servers: (control_socket, metrics),
        keys: KeyDriver::new(store, last_hop, worker_pool.threads()),
        cache: Cache::in_state_dir(&settings.state_dir),
        web: network.web.clone(),
        worker_pool,
        provider,
        backend,
        directory,
        events,
        event_sender,
        clock,
        collector,
        control,
    })
}

/// Waits on another thread, since nothing interrupts a call to a disk that hangs.
fn open_store(
    provider: Unopened,
    store: Location,
    clock: HostClock,
    should_stop: &mut dyn FnMut() -> bool,
) -> Result<Provider> {
    let name = store.to_string();
    let spool_is_empty = provider.check_spool_is_empty();
    let (done, opened) = mpsc::channel();
    loopmix_base::threads::spawn("store-opener", move || {
        _ = done.send(provider.start(store, clock))
    })?;
    let mut outcome = opened.recv_timeout(PROMPTLY);
    if matches!(outcome, Err(RecvTimeoutError::Timeout)) {
        log::info!("waiting for the mail store, {name}");
    }
    loop {
        match outcome {
            Ok(provider) => return provider,
            Err(RecvTimeoutError::Timeout) if should_stop() => {
                spool_is_empty.context("stopped while waiting for the mail store")?;
                bail!(CalledOff);
            }
            Err(RecvTimeoutError::Timeout) => outcome = opened.recv_timeout(STOP_POLL),
            Err(_) => bail!("opening the mail store panicked, which is a bug in loopmix"),
        }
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
