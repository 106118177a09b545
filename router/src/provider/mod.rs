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
mod registrar;
mod registry;
mod secrets;
mod spreadsheet;
mod store;
mod tokens;
#[doc(hidden)]
pub mod trial;
mod users;

use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use loopmix_daemon::{Unavailable, WallClock, join_within, lock, spawn};
use loopmix_os::Doorbell;

use self::answers::{Answers, read_for_pulls};
use self::clerk::Clerk;
use self::desk::Desk;
use self::registrar::Registrar;
pub(crate) use self::registrar::Request;
use self::registry::Registry;
pub(crate) use self::store::{Location, StoreUrl};
pub use self::users::{User, Users};
use crate::dataplane::counters::{Counter, Counters};
use crate::dataplane::feed::Feed;
use crate::dataplane::snapshot::Snapshot;
use crate::dataplane::time::Stopwatch;
use crate::dataplane::wicket::DeskWicket;
use crate::{MailStatus, NodeConfig};

/// An overflow keeps the alarm up for this long.
const OVERFLOW_ALARM: Duration = Duration::from_secs(10);

/// The pulls that can wait for the store.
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
    /// With whether it is only that the store is out of reach.
    problem: Mutex<Option<(String, bool)>>,
    overflowed: Mutex<Option<Instant>>,
    /// The node has keys for the epoch that its clock shows, so that clock is about right.
    clock_is_sound: AtomicBool,
    closing: AtomicBool,
}

impl Books {
    pub(crate) fn status(&self) -> MailStatus {
        let overflow = lock(&self.overflowed).filter(|at| at.elapsed() < OVERFLOW_ALARM);
        let overflow =
            overflow.map(|_| "the store is too slow, and its buffer has overflowed".into());
        MailStatus {
            accounts: self.accounts.get(),
            stored: self.stored.get(),
            expired: self.expired.get(),
            pulls: self.pulls.get(),
            late_pulls: self.late_pulls.get(),
            problem: lock(&self.problem).clone().map(|(problem, _)| problem).or(overflow),
        }
    }

    fn store_failed(&self, cause: &anyhow::Error) {
        let problem = Some((format!("{cause:#}"), cause.is::<Unavailable>()));
        if std::mem::replace(&mut *lock(&self.problem), problem.clone()) != problem {
            log::error!("the mail store is failing: {cause:#}");
        }
    }

    fn store_recovered(&self) {
        if lock(&self.problem).take().is_some() {
            log::info!("the mail store takes mail again");
        }
    }

    /// An answer ends an outage, but says nothing of a full disk.
    fn store_answered(&self) {
        if lock(&self.problem).as_ref().is_some_and(|(_, was_out_of_reach)| *was_out_of_reach) {
            self.store_recovered();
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
        let (settings, location) =
            (config.settings.users.clone().unwrap_or_default(), config.store());
        let (mut store, reader) = (location.open()?, location.open()?);
        let (books, registry) = (Arc::<Books>::default(), Arc::<Mutex<Registry>>::default());
        let registrar =
            Registrar { location, registry: Arc::clone(&registry), books: Arc::clone(&books) };
        registrar.load(&mut *store)?;
        books.stored.set(store.count_mail()?);

        let ((jobs, inbox), (lookups, wanted)) =
            (mpsc::sync_channel(settings.buffer), mpsc::sync_channel(BACKLOG));
        let answers = Answers::new(config.network.geometry, lookups, Arc::clone(&books));
        let desk =
            Desk::new(settings.clone(), Arc::clone(&registry), answers, jobs, Arc::clone(&books));
        let clerk = Clerk::new(store, settings, registry, wiring.clock.clone(), Arc::clone(&books));
        let doorbell = Arc::clone(&wiring.doorbell);
        let mut provider =
            Self { registrar, doorbell, books: Arc::clone(&books), threads: Vec::new() };
        provider.threads.push(spawn("desk", move || desk.run(wiring))?);
        provider.threads.push(spawn("clerk", move || clerk.run(&inbox))?);
        provider.threads.push(spawn("reader", move || read_for_pulls(reader, &wanted, &books))?);
        Ok(provider)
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
