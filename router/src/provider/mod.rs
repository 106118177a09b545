//! What a provider has beyond a mix: accounts and mailboxes, served by three threads.
//!
//! ```text
//! workers <-> frontend --> store writer: writes and deletes mail, in batches
//!                     \--> store reader: looks up the mail for a pull
//! ```
//!
//! The frontend never waits for the other two, so a slow disk changes nothing that is seen on the
//! wire.

mod account_registry;
mod account_sync;
mod frontend;
mod link_secrets;
mod pull_answers;
mod pull_tokens;
mod stats;
#[doc(hidden)]
pub mod store_benchmark;
mod store_writer;

use std::net::UdpSocket;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Result, ensure};
use loopmix_clock::{Stopwatch, WallClock};
use loopmix_os::Doorbell;
use loopmix_threads::{join_within, spawn};

use self::account_registry::Registry;
use self::account_sync::AccountSync;
pub(crate) use self::account_sync::Request;
use self::frontend::Frontend;
use self::pull_answers::{Answers, read_for_pulls};
pub(crate) use self::stats::ProviderStats;
use self::store_writer::StoreWriter;
use crate::NodeConfig;
use crate::dataplane::provider_channel::FrontendChannel;
use crate::dataplane::snapshot::Snapshot;
use crate::dataplane::watch::Subscriber;

/// The pulls that can wait for the store.
const BACKLOG: usize = 65_536;

pub(crate) const NO_ACCOUNTS: &str = "this provider has no accounts; add them with `loopmix user add`, or \
    if it had some, stop it and use `loopmix restore`";

/// How a provider is joined to the rest of its node.
pub(crate) struct FrontendIo {
    pub(crate) frontend_channels: Vec<FrontendChannel>,
    pub(crate) snapshots: Subscriber<Snapshot>,
    pub(crate) doorbell: Arc<Doorbell>,
    /// On the listening port, so that answers get through the client's NAT.
    pub(crate) socket: UdpSocket,
    pub(crate) stopwatch: Stopwatch,
    pub(crate) clock: WallClock,
}

/// The running threads. Dropping it stores what they still have, and stops them.
pub(crate) struct Provider {
    stats: Arc<ProviderStats>,
    account_sync: AccountSync,
    doorbell: Arc<Doorbell>,
    threads: Vec<JoinHandle<()>>,
}

impl Provider {
    pub(crate) fn start(config: &NodeConfig, io: FrontendIo) -> Result<Self> {
        let settings = config.settings.users.clone().unwrap_or_default();
        let location = config.store();
        let mut store = location.open()?;
        let reader = location.open()?;
        let stats = Arc::<ProviderStats>::default();
        let registry = Arc::<Mutex<Registry>>::default();
        let (jobs, inbox) = mpsc::sync_channel(settings.buffer);
        let jobs = Arc::new(jobs);
        let account_sync = AccountSync {
            location,
            registry: Arc::clone(&registry),
            stats: Arc::clone(&stats),
            jobs: Arc::downgrade(&jobs),
        };
        account_sync.load(&mut *store)?;
        if stats.accounts.get() == 0 {
            log::warn!("{NO_ACCOUNTS}");
        }
        stats.stored.set(store.count_mail()?);

        let (lookups, wanted) = mpsc::sync_channel(BACKLOG);
        let answers = Answers::new(config.network.geometry, lookups, Arc::clone(&stats));
        let frontend = Frontend::new(
            settings.clone(),
            Arc::clone(&registry),
            answers,
            jobs,
            Arc::clone(&stats),
        );
        let store_writer =
            StoreWriter::new(store, settings, registry, io.clock.clone(), Arc::clone(&stats));
        let doorbell = Arc::clone(&io.doorbell);
        let mut provider =
            Self { account_sync, doorbell, stats: Arc::clone(&stats), threads: Vec::new() };
        provider.threads.push(spawn("frontend", move || frontend.run(io))?);
        provider.threads.push(spawn("store-writer", move || store_writer.run(&inbox))?);
        provider
            .threads
            .push(spawn("store-reader", move || read_for_pulls(reader, &wanted, &stats))?);
        Ok(provider)
    }

    pub(crate) fn stats(&self) -> &Arc<ProviderStats> {
        &self.stats
    }

    pub(crate) fn account_sync(&self) -> AccountSync {
        self.account_sync.clone()
    }

    pub(crate) fn supervise(&self) -> Result<()> {
        let all_alive = !self.threads.iter().any(JoinHandle::is_finished);
        ensure!(all_alive, "a thread of the provider panicked, which is a bug in loopmix");
        Ok(())
    }
}

impl Drop for Provider {
    fn drop(&mut self) {
        self.stats.closing.store(true, Ordering::Release);
        self.doorbell.ring();
        // The frontend's end closes the channels on which the others wait.
        join_within(std::mem::take(&mut self.threads), Duration::from_secs(30), || {});
    }
}
