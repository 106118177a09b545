//! Putting a provider together, and what the rest of a node sees of it.

use std::net::SocketAddr;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use anyhow::{Result, ensure};
use loopmix_base::clock::{Moment, Now};
use loopmix_base::threads::lock;
use loopmix_crypto::{Geometry, Kernel, SecureRng};
use loopmix_os::Doorbell;
use loopmix_protocol::link::SenderId;
use loopmix_protocol::user::Cookie;
use loopmix_router::{HostClock, LastHopHealth, LiveEpoch, Paging};
use rand::RngExt;

use super::account_sync::AccountSync;
use super::accounts::Accounts;
use super::config::UsersSection;
use super::driver::StoreThreads;
use super::pull_tokens::{Claim, Tokens};
use super::registry::Registry;
use super::service::Service;
use super::sessions::Sessions;
use super::shared::{HighestSerial, Shared};
use super::spool::Spool;
use super::stall_watch::StallWatch;
use super::stats::ProviderStats;
use super::store::{Location, Store};
use super::store_reader::{self, StoreReader, ToWorker};
use super::store_writer::{Ledger, StoreWriter};

/// The lists of confirmed mail that can wait for the store.
const JOBS: usize = 4096;

const NO_ACCOUNTS: &str = "this provider has no accounts; add them with `loopmix user add`, or \
    if it had some, stop it and use `loopmix restore`";

/// A provider whose workers can start, and whose store is not open yet.
pub struct Unopened {
    shared: Arc<Shared>,
    workers: Vec<ToWorker>,
    /// The store reader's.
    doorbell: Arc<Doorbell>,
    rng: SecureRng,
}

/// A provider without threads.
pub struct Opened {
    /// For the control plane.
    pub provider: Provider,
    /// Poll it after each turn of a worker.
    pub reader: StoreReader,
    /// Poll it after the reader.
    pub writer: StoreWriter,
}

impl Unopened {
    /// Also returns a service for each of so many `workers`.
    pub fn new(
        settings: UsersSection,
        (geometry, kernel): (Geometry, Kernel),
        spool: Spool,
        (workers, paging): (usize, Paging),
        rng: &mut SecureRng,
    ) -> Result<(Self, Vec<Service>)> {
        let shared = Arc::new(Shared {
            settings,
            geometry,
            accounts: Accounts::new(rng).into(),
            spool,
            tokens: Tokens::new(rng),
            stats: ProviderStats::new(workers).into(),
            highest_serial: HighestSerial::default(),
        });
        let doorbell = Arc::new(Doorbell::new()?);
        let connect = |worker| {
            let (to_reader, to_worker) =
                store_reader::connect(geometry.payload_bytes(), &doorbell, paging);
            let rng = SecureRng::from_seed(rng.random());
            (Service::new(Arc::clone(&shared), worker, kernel, to_reader, rng), to_worker)
        };
        let (services, workers) = (0..workers).map(connect).unzip();
        let rng = SecureRng::from_seed(rng.random());
        Ok((Self { shared, workers, doorbell, rng }, services))
    }

    /// Fails if an earlier process has left mail in the spool. For a start that is called off.
    pub fn check_spool_is_empty(&self) -> Result<()> {
        check_all_saved(self.shared.spool.due_queues().count() as u64)
    }

    /// Loads the accounts, and the sizes of their queues, from a `store` that is at `location`.
    pub fn open(self, store: &mut dyn Store, location: Location, now: Moment) -> Result<Opened> {
        let Self { shared, workers, mut rng, .. } = self;
        let (to_writer, jobs) = mpsc::sync_channel(JOBS);
        let reader = StoreReader::new(Arc::clone(&shared), workers, to_writer.clone());
        let registry =
            Registry::new(Arc::clone(&shared.accounts), SecureRng::from_seed(rng.random()));
        let registry = Arc::new(Mutex::new(registry));
        let stats = Arc::clone(&shared.stats);
        let account_sync = AccountSync {
            location,
            registry: Arc::clone(&registry),
            stats,
            jobs: to_writer,
            damage: Arc::default(),
        };
        account_sync.add(&Registry::read(store)?)?;
        if shared.stats.accounts.get() == 0 {
            log::warn!("{NO_ACCOUNTS}");
        }
        let contents = (store.server_run()?, store.queue_sizes()?);
        let ledger = Ledger::new(Arc::clone(&shared), registry, contents, rng);
        let provider =
            Provider { shared, account_sync, stall_watch: Mutex::default(), threads: None };
        Ok(Opened { provider, reader, writer: StoreWriter::new(ledger, jobs, now) })
    }

    /// Opens the store, and starts the threads that use it.
    pub fn start(self, location: Location, clock: HostClock) -> Result<Provider> {
        let doorbell = Arc::clone(&self.doorbell);
        location.check()?;
        let mut stores = [location.open()?, location.open()?];
        let Opened { provider, reader, writer } =
            self.open(&mut *stores[0], location, clock.stopwatch.now())?;
        let accounts = provider.account_sync();
        let threads = StoreThreads::start((reader, writer), stores, accounts, doorbell, clock)?;
        Ok(Provider { threads: Some(threads), ..provider })
    }
}

/// A provider whose store is open. If it has threads, dropping it stores what is in the spool.
pub struct Provider {
    shared: Arc<Shared>,
    pub(super) account_sync: AccountSync,
    stall_watch: Mutex<StallWatch>,
    threads: Option<StoreThreads>,
}

impl Provider {
    pub fn stats(&self) -> &Arc<ProviderStats> {
        &self.shared.stats
    }

    pub fn account_sync(&self) -> AccountSync {
        self.account_sync.clone()
    }

    /// Stores what is in the spool, and fails if some of it is left. The workers must have stopped.
    pub fn stop(mut self) -> Result<()> {
        drop(self.threads.take());
        check_all_saved(self.stats().spooled()).map_err(|unsaved| {
            unsaved.context(format!("cannot save to {}", self.account_sync.location))
        })
    }

    /// What the control plane is to know of it.
    pub fn health(&self) -> LastHopHealth {
        let status = self.stats().status();
        LastHopHealth {
            is_failing: status.problem.is_some(),
            warning: self
                .account_sync
                .damage()
                .or((status.accounts == 0).then(|| NO_ACCOUNTS.into())),
        }
    }

    /// For a benchmark: the cookie that a user would have got.
    pub fn cookie(
        &self,
        user: SenderId,
        peer: SocketAddr,
        now: Moment,
        pull_interval: Duration,
    ) -> Cookie {
        self.shared.tokens.cookie(&Claim { user, peer, now, pull_interval })
    }

    /// Checks that its threads are running, and tells it of the `live` epochs and the time.
    pub fn supervise<'a>(
        &self,
        live: impl Iterator<Item = &'a Arc<LiveEpoch>> + Clone,
        now: Now,
    ) -> Result<()> {
        let stats = self.stats();
        stats.time_overflow_alarm(now.moment);
        lock(&self.stall_watch).look(stats, &self.account_sync.location, now.moment);
        stats
            .clock_is_sound
            .store(live.clone().any(|live| live.is_valid_at(now.wall)), Ordering::Relaxed);
        let on_first_version =
            live.filter_map(|live| Some(Sessions::of(live)?.first_version_users()));
        stats.first_version_users.set(on_first_version.max().unwrap_or(0));
        self.threads.iter().try_for_each(StoreThreads::check)
    }
}

fn check_all_saved(spooled: u64) -> Result<()> {
    ensure!(
        spooled == 0,
        "{spooled} packet(s) of mail are only in the spool, which a reboot would lose; mend the \
         store, and start the provider again with the same `runtime_dir`"
    );
    Ok(())
}
