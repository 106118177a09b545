//! Managing accounts, whether or not the provider is running.
//!
//! A change goes straight to the store, and then the provider is told.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use loopmix_base::disk::DirLock;
use loopmix_base::sockets::control_socket::{self, NotRunning};
use loopmix_os::privileges::UnixUser;
use loopmix_protocol::user::AccountKey;
use serde::{Deserialize, Serialize};

use super::users_csv::{self, UserList};
use crate::store::{Clash, Location, Store, User};

const PAGE: u32 = 5000;

/// How long a provider may take from locking its folder to answering.
const START_UP: Duration = Duration::from_secs(60);

/// What has changed in the store, as a running provider is told of it. Keys are in hex.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum AccountEvent {
    /// An account with this key was added.
    Added(String),
    /// The account with this key was removed.
    Removed(String),
    /// Many were added, so all must be read again.
    Imported,
    /// The totals are about to be read, so they should be written now.
    Reading,
}

/// The part of a node's control socket that this crate uses.
#[derive(Serialize)]
#[serde(rename_all = "lowercase")]
enum Request<'a> {
    Users(&'a AccountEvent),
}

/// A provider's accounts. Changes apply at once if it runs on this host, and else when it starts.
#[derive(Debug)]
pub struct Users {
    store: Location,
    /// Whom the provider runs as.
    user: Option<String>,
}

impl Users {
    /// The accounts in `store`, whose provider runs as the Unix user `user`.
    pub fn new(store: Location, user: Option<String>) -> Self {
        Self { store, user }
    }

    /// Whether they are outside the state directory.
    pub fn is_in_postgres(&self) -> bool {
        self.store.url.is_some()
    }

    /// Registers a client. Doing so again changes nothing.
    pub fn add(&self, name: &str, key: &AccountKey) -> Result<()> {
        check(name.trim(), key).map_err(anyhow::Error::msg)?;
        self.open()?.add_accounts(&[(name.trim().into(), *key)], &|_| {})?;
        self.tell(AccountEvent::Added(key.to_string()))
    }

    /// Ends an account. Its mail stays until it expires.
    pub fn remove(&self, name: &str) -> Result<()> {
        let key = self.open()?.remove_account(name.trim())?;
        self.tell(AccountEvent::Removed(
            key.with_context(|| format!("there is no user {name:?}"))?.to_string(),
        ))
    }

    /// Visits all accounts, by name.
    pub fn each(&self, mut visit: impl FnMut(User) -> Result<()>) -> Result<()> {
        let mut store = self.open()?;
        // If the provider is stopped, of an earlier release or stuck, the totals are as last written.
        let _ = control_socket::ask::<()>(
            &self.store.state_dir,
            &Request::Users(&AccountEvent::Reading),
        );
        let mut after = String::new();
        loop {
            let page = store.users(&after, PAGE)?;
            let Some(last) = page.last() else { return Ok(()) };
            after.clone_from(&last.name);
            page.into_iter().try_for_each(&mut visit)?;
        }
    }

    /// Registers all the users in a `list`, or none, and says how many it has. `progress` hears how
    /// many are done, of how many.
    pub fn import(&self, list: &UserList, progress: &dyn Fn(usize, usize)) -> Result<usize> {
        let accounts = list.accounts();
        let report = |done: usize| {
            if done.is_multiple_of(1000) {
                progress(done, accounts.len())
            }
        };
        self.open()?.add_accounts(accounts, &report).map_err(|error| {
            match error.downcast_ref::<Clash>() {
                Some(clash) => list.refusal(clash.index, clash),
                None => error,
            }
        })?;
        self.tell(AccountEvent::Imported).map(|()| accounts.len())
    }

    /// Writes all accounts and their totals as CSV.
    pub fn export(&self, out: impl std::io::Write) -> Result<()> {
        let mut sheet = users_csv::Sheet::new(out)?;
        self.each(|user| sheet.add(&user))?;
        sheet.finish()
    }

    /// Moves a stopped provider's accounts and mail from the embedded store to the PostgreSQL
    /// database of its config. Returns the numbers of accounts and of packets.
    pub fn migrate(&self) -> Result<(usize, usize)> {
        self.as_its_user(|| self.store.migrate())
    }

    fn open(&self) -> Result<Box<dyn Store>> {
        self.as_its_user(|| self.store.open())
    }

    /// A database that root made would be closed to the provider.
    fn as_its_user<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        UnixUser::borrow(self.user.as_deref().map(UnixUser::named).transpose()?, work)
    }

    fn tell(&self, event: AccountEvent) -> Result<()> {
        let start = Instant::now();
        loop {
            match control_socket::ask(&self.store.state_dir, &Request::Users(&event)) {
                Err(error) if error.is::<NotRunning>() => {}
                told => {
                    return told.context(
                        "the store is changed, but the running provider does not know; restart it",
                    );
                }
            }
            // One that is starting may have read its accounts just before the change.
            if !DirLock::is_held(&self.store.state_dir) {
                return Ok(());
            }
            ensure!(
                start.elapsed() < START_UP,
                "the store is changed, but the provider does not answer; restart it"
            );
            std::thread::sleep(Duration::from_millis(50));
        }
    }
}

pub(super) fn check(name: &str, key: &AccountKey) -> Result<(), &'static str> {
    if !(1..=254).contains(&name.len()) || name.contains(char::is_control) {
        return Err("a user's name is 1 to 254 bytes, without control characters");
    }
    if key.0.is_weak() { Err("that is no account key: it is a point of low order") } else { Ok(()) }
}
