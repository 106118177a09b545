//! Applying changes to the accounts while a provider runs.

use std::sync::mpsc::{self, SyncSender};
use std::sync::{Arc, Mutex, Weak};

use anyhow::Result;
use loopmix_protocol::user::Missed;
use loopmix_store::{AccountEvent, Location, Store};
use loopmix_threads::lock;
use serde::{Deserialize, Serialize};

use super::ProviderStats;
use super::account_registry::Registry;
use super::store_writer::Job;

/// What a node's control socket takes.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Request {
    Status,
    Users(AccountEvent),
}

/// Keeps a running provider's memory in step with its store.
#[derive(Clone)]
pub(crate) struct AccountSync {
    pub(super) location: Location,
    pub(super) registry: Arc<Mutex<Registry>>,
    pub(super) stats: Arc<ProviderStats>,
    pub(super) jobs: Weak<SyncSender<Job>>,
}

impl AccountSync {
    pub(crate) fn apply(&self, event: AccountEvent) -> Result<()> {
        match event {
            AccountEvent::Added(key) => lock(&self.registry).add(key.parse()?, Missed::default()),
            AccountEvent::Removed(key) => lock(&self.registry).remove(&key.parse()?),
            AccountEvent::Imported => return self.load(&mut *self.location.open()?),
            AccountEvent::Reading => {
                let (done, written) = mpsc::channel();
                self.jobs.upgrade().map(|jobs| jobs.try_send(Job::WriteUsage(done)));
                let _ = written.recv_timeout(std::time::Duration::from_secs(5));
            }
        }
        self.recount();
        Ok(())
    }

    /// Takes in every account of `store`.
    pub(super) fn load(&self, store: &mut dyn Store) -> Result<()> {
        // The lock is taken for each account, so that the frontend goes on meanwhile.
        store.each_account(&mut |key, missed| lock(&self.registry).add(key, missed))?;
        self.recount();
        Ok(())
    }

    fn recount(&self) {
        let registry = lock(&self.registry);
        self.stats.accounts.set(registry.len());
    }
}
