//! Changing the accounts in memory. Workers never come here, so this may take a lock.

use std::collections::HashMap;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use anyhow::{Context, Result};
use loopmix_crypto::{SecretKey, SecureRng};
use loopmix_protocol::Epoch;
use loopmix_protocol::user::{AccountKey, Missed};

use super::account::Account;
use super::accounts::Accounts;
use super::saved_keys::SavedKeys;
use super::sessions::Sessions;
use crate::store::{Queue, QueueNumber, Store};

pub(super) struct Registry {
    accounts: Arc<Accounts>,
    /// Those of the live epochs, each of which must hear of a new account.
    sessions: Vec<Weak<Sessions>>,
    saved_keys: Vec<(Weak<Sessions>, SavedKeys)>,
    /// The sizes of stored queues whose accounts were removed before the start, and may come back.
    orphans: HashMap<QueueNumber, u32>,
    registered: u64,
    rng: SecureRng,
}

impl Registry {
    pub(super) fn new(accounts: Arc<Accounts>, rng: SecureRng) -> Self {
        Self {
            accounts,
            sessions: Vec::new(),
            saved_keys: Vec::new(),
            orphans: HashMap::new(),
            registered: 0,
            rng,
        }
    }

    pub(super) fn registered(&self) -> u64 {
        self.registered
    }

    /// Every account of `store`, for [`add_all`](Self::add_all).
    pub(super) fn read(store: &mut dyn Store) -> Result<Vec<(AccountKey, Missed)>> {
        let mut all = Vec::new();
        store.each_account(&mut |key, missed| all.push((key, missed))).map(|()| all)
    }

    /// An account that is there already stays as it is.
    pub(super) fn add_all(&mut self, all: &[(AccountKey, Missed)]) -> Result<()> {
        let accounts = Arc::clone(&self.accounts);
        accounts.reserve(all.len().saturating_sub(accounts.places() as usize));
        let added = all.iter().try_for_each(|&(key, missed)| {
            let account =
                accounts.numbered(key.sender()).or_else(|| self.create(&accounts, key, missed));
            let account = account
                .with_context(|| format!("a provider has at most {} accounts", Accounts::MOST))?;
            self.registered += u64::from(account.set_registered(true));
            Ok(())
        });
        self.sessions
            .iter()
            .filter_map(Weak::upgrade)
            .for_each(|sessions| sessions.extend(&accounts));
        added
    }

    fn create<'a>(
        &mut self,
        accounts: &'a Accounts,
        key: AccountKey,
        missed: Missed,
    ) -> Option<&'a Account> {
        let account = accounts.push(Account::new(key, missed))?;
        let [twins_mail, _] = Queue::Replies(account.number).number().queues();
        if let Some(twin) = accounts.numbered(twins_mail.owner()) {
            [account, twin]
                .iter()
                .for_each(|account| account.has_reply_queue.store(false, Relaxed));
        }
        for queue in account.queues() {
            account.backlog(queue).stored.set(self.orphans.remove(&queue.number()).unwrap_or(0));
        }
        Some(account)
    }

    pub(super) fn remove(&mut self, key: &AccountKey) {
        if let Some(account) = self.accounts.numbered(key.sender()) {
            self.registered -= u64::from(account.set_registered(false));
        }
    }

    /// The table for an epoch that is about to become live.
    pub(super) fn open_epoch(&mut self, epoch: Epoch) -> Arc<Sessions> {
        let sessions = Arc::new(Sessions::new(epoch, &mut self.rng));
        sessions.extend(&self.accounts);
        self.sessions.retain(|sessions| sessions.strong_count() > 0);
        self.sessions.push(Arc::downgrade(&sessions));
        sessions
    }

    /// Gives `sessions` the keys that are saved at `path`, and saves later ones there.
    pub(super) fn keep_keys(
        &mut self,
        sessions: &Arc<Sessions>,
        path: &Path,
        link_secret: &SecretKey,
    ) {
        let opened = SavedKeys::open(path, link_secret, sessions, &self.accounts);
        let saved = opened.inspect_err(warn_of_slow_restart).ok();
        self.saved_keys.extend(saved.map(|saved| (Arc::downgrade(sessions), saved)));
    }

    pub(super) fn save_keys(&mut self) {
        self.saved_keys.retain_mut(|(sessions, saved)| {
            let Some(sessions) = sessions.upgrade() else { return false };
            let updated = saved.update(&sessions, &self.accounts, &mut self.rng);
            updated.inspect_err(warn_of_slow_restart).is_ok()
        });
    }

    /// Takes the `sizes` of all queues in the store. Returns the packets that this takes off the counts.
    pub(super) fn set_stored(&mut self, mut sizes: HashMap<QueueNumber, u32>) -> usize {
        let mut missing = 0;
        for account in self.accounts.iter() {
            for queue in account.queues() {
                let size = sizes.remove(&queue.number()).unwrap_or(0);
                let stored = &account.backlog(queue).stored;
                missing += stored.get().saturating_sub(size) as usize;
                stored.set(size);
            }
        }
        sizes.shrink_to_fit();
        self.orphans = sizes;
        missing
    }

    /// Notes a packet that has gone into the store.
    pub(super) fn note_stored(&mut self, queue: Queue) {
        match self.accounts.numbered(queue.owner()) {
            Some(account) => {
                account.backlog(queue).stored.increment();
                account.moves.increment();
            }
            None => *self.orphans.entry(queue.number()).or_default() += 1,
        }
    }

    /// Notes a packet that has left the stored queue with this `number`, and returns its owner.
    pub(super) fn note_removed(&mut self, number: QueueNumber) -> Option<&Account> {
        self.orphans.entry(number).and_modify(|size| *size = size.saturating_sub(1));
        let (account, queue) = self.accounts.queue_numbered(number)?;
        account.backlog(queue).stored.decrement();
        Some(account)
    }
}

fn warn_of_slow_restart(cause: &anyhow::Error) {
    log::warn!("{cause:#}; a restart in this epoch will let users in more slowly");
}
