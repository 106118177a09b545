//! Applying changes to the accounts while a provider runs.

use std::path::Path;
use std::sync::mpsc::{self, SyncSender};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Result;
use loopmix_base::threads::lock;
use loopmix_protocol::Epoch;
use loopmix_protocol::user::{AccountKey, Missed};
use loopmix_router::{EpochState, LastHopEpochs, LiveEpoch};

use super::registry::Registry;
use super::sessions::Sessions;
use super::stats::ProviderStats;
use super::store_writer::Job;
use crate::store::{AccountEvent, Location};

/// How long a verb that reads the totals waits for them to be written.
const FLUSH_PATIENCE: Duration = Duration::from_secs(5);

/// Keeps a running provider's memory in step with its store and its epochs.
#[derive(Clone)]
pub struct AccountSync {
    pub(super) location: Location,
    pub(super) registry: Arc<Mutex<Registry>>,
    pub(super) stats: Arc<ProviderStats>,
    pub(super) jobs: SyncSender<Job>,
    /// What the status should say of damage to the store.
    pub(super) damage: Arc<Mutex<Option<String>>>,
}

impl AccountSync {
    pub fn apply(&self, event: AccountEvent) -> Result<()> {
        match event {
            AccountEvent::Added(key) => self.add(&[(key.parse()?, Missed::default())]),
            AccountEvent::Imported => self.add(&Registry::read(&mut *self.location.open()?)?),
            AccountEvent::Removed(key) => {
                let mut registry = lock(&self.registry);
                registry.remove(&key.parse()?);
                self.stats.accounts.set(registry.registered());
                Ok(())
            }
            AccountEvent::Reading => {
                let (done, written) = mpsc::channel();
                let _ = self.jobs.try_send(Job::Flush(done));
                let _ = written.recv_timeout(FLUSH_PATIENCE);
                Ok(())
            }
        }
    }

    pub(super) fn add(&self, accounts: &[(AccountKey, Missed)]) -> Result<()> {
        let mut registry = lock(&self.registry);
        let added = registry.add_all(accounts);
        self.stats.accounts.set(registry.registered());
        added
    }

    /// Appends the link keys that have been agreed since the last call to their epochs' files.
    /// It also looks for signs of damage, since the control thread must not wait for the disk.
    pub fn save_keys(&self) {
        lock(&self.registry).save_keys();
        let damage = self.location.damage_warning();
        *lock(&self.damage) = damage;
    }

    pub(super) fn damage(&self) -> Option<String> {
        lock(&self.damage).clone()
    }

    /// The sessions of an epoch that is about to become live. It takes a hash for each account.
    pub fn open_epoch(&self, epoch: Epoch) -> Arc<Sessions> {
        lock(&self.registry).open_epoch(epoch)
    }
}

impl LastHopEpochs for AccountSync {
    /// The epoch's sessions, with the keys that a process before this one has `saved`.
    fn open(&self, live: &LiveEpoch, saved: &Path) -> EpochState {
        let sessions = self.open_epoch(live.topology.epoch());
        lock(&self.registry).keep_keys(&sessions, saved, &live.secrets.link);
        sessions
    }
}
