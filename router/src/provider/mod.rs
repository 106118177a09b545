//! What a provider has beyond a mix: accounts and mailboxes, served by three threads.
//!
//! ```text
//! workers <-> desk -> clerk:  writes and deletes mail, in batches
//!               \---> reader: looks up the mail for a pull
//! ```
//!
//! The desk never waits for the other two, so a slow disk changes nothing that is seen on the wire.

mod answers;
mod clerk;
mod desk;
mod registry;
mod store;
mod tokens;
mod users;

use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Result, ensure};
use loopmix_daemon::{WallClock, join_within, lock};
use loopmix_os::Doorbell;

use self::answers::{Answers, read_for_pulls};
use self::clerk::Clerk;
use self::desk::Desk;
use self::registry::Registry;
use self::store::Store;
use self::users::Registrar;
pub(crate) use self::users::Request;
pub use self::users::{User, Users};
use crate::dataplane::counters::{Counter, Counters};
use crate::dataplane::feed::Feed;
use crate::dataplane::snapshot::Snapshot;
use crate::dataplane::time::Stopwatch;
use crate::dataplane::wicket::DeskWicket;
use crate::{MailStatus, NodeConfig};

/// The mail and the pulls that can wait for the store.
const BACKLOG: usize = 65_536;

/// How a provider is joined to the rest of its node.
pub(crate) struct Wiring {
    pub(crate) wickets: Vec<DeskWicket>,
    pub(crate) snapshots: Feed<Snapshot>,
    pub(crate) doorbell: Arc<Doorbell>,
    /// On the listening port, so that answers get through the client's NAT.
    pub(crate) socket: UdpSocket,
    pub(crate) stopwatch: Stopwatch,
    pub(crate) clock: WallClock,
}

/// What the provider's threads share. Each counter has one writer.
#[derive(Default)]
pub(crate) struct Books {
    pub(crate) desk: Counters,
    pub(crate) clerk: Counters,
    accounts: Counter,
    stored: Counter,
    expired: Counter,
    pulls: Counter,
    late_pulls: Counter,
    problem: Mutex<Option<String>>,
    /// The node has keys for the epoch that its clock shows, so that clock is about right.
    clock_is_sound: AtomicBool,
    closing: AtomicBool,
}

impl Books {
    pub(crate) fn status(&self) -> MailStatus {
        MailStatus {
            accounts: self.accounts.get(),
            stored: self.stored.get(),
            expired: self.expired.get(),
            pulls: self.pulls.get(),
            late_pulls: self.late_pulls.get(),
            problem: lock(&self.problem).clone(),
        }
    }

    fn store_failed(&self, cause: &anyhow::Error) {
        let problem = Some(format!("{cause:#}"));
        if std::mem::replace(&mut *lock(&self.problem), problem.clone()) != problem {
            log::error!("the mail store is failing: {cause:#}");
        }
    }
}

/// The running threads. Dropping it stores what they still have, and stops them.
pub(crate) struct Provider {
    books: Arc<Books>,
    registrar: Registrar,
    doorbell: Arc<Doorbell>,
    threads: Vec<JoinHandle<()>>,
}

impl Provider {
    pub(crate) fn start(config: &NodeConfig, wiring: Wiring) -> Result<Self> {
        let settings = config.settings.users.unwrap_or_default();
        let mut store = Store::open(&config.settings.state_dir)?;
        let reader = Store::open(&config.settings.state_dir)?;
        let (books, mut registry) = (Arc::<Books>::default(), Registry::default());
        store.each_account(|key| registry.add(key))?;
        books.accounts.set(registry.len());
        books.stored.set(store.count_mail()?);
        let (store, registry) = (Arc::new(Mutex::new(store)), Arc::new(Mutex::new(registry)));

        let ((jobs, inbox), (lookups, wanted)) =
            (mpsc::sync_channel(BACKLOG), mpsc::sync_channel(BACKLOG));
        let answers = Answers::new(config.network.geometry, lookups, Arc::clone(&books));
        let desk = Desk::new(settings, Arc::clone(&registry), answers, jobs, Arc::clone(&books));
        let clerk = Clerk {
            store: Arc::clone(&store),
            settings,
            clock: wiring.clock.clone(),
            books: Arc::clone(&books),
        };
        let mut provider = Self {
            registrar: Registrar { store, live: Some((registry, Arc::clone(&books))) },
            doorbell: Arc::clone(&wiring.doorbell),
            books: Arc::clone(&books),
            threads: Vec::new(),
        };
        provider.spawn("desk", move || desk.run(wiring))?;
        provider.spawn("clerk", move || clerk.run(&inbox))?;
        provider.spawn("reader", move || read_for_pulls(reader, &wanted, &books))?;
        Ok(provider)
    }

    fn spawn(&mut self, name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
        self.threads.push(thread::Builder::new().name(name.into()).spawn(work)?);
        Ok(())
    }

    pub(crate) fn books(&self) -> &Arc<Books> {
        &self.books
    }

    pub(crate) fn registrar(&self) -> Registrar {
        self.registrar.clone()
    }

    pub(crate) fn supervise(&self) -> Result<()> {
        let all_alive = !self.threads.iter().any(JoinHandle::is_finished);
        ensure!(all_alive, "a thread of the provider panicked, which is a bug in loopmix");
        Ok(())
    }
}

impl Drop for Provider {
    fn drop(&mut self) {
        self.books.closing.store(true, Ordering::Release);
        self.doorbell.ring();
        // The desk's end closes the channels on which the others wait.
        join_within(std::mem::take(&mut self.threads), Duration::from_secs(30), || {});
    }
}
