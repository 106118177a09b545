//! How a running provider hears of changes to its accounts.

use std::sync::{Arc, Mutex};

use anyhow::Result;
use loopmix_daemon::lock;
use serde::{Deserialize, Serialize};

use super::Books;
use super::registry::Registry;
use super::store::{Location, Store};

/// What a node's control socket takes.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Request {
    Status,
    Users(News),
}

/// What has changed in the store. Keys are in hex.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum News {
    Added(String),
    Removed(String),
    Imported,
}

/// Keeps a running provider's memory in step with its store.
#[derive(Clone)]
pub(crate) struct Registrar {
    pub(super) location: Location,
    pub(super) registry: Arc<Mutex<Registry>>,
    pub(super) books: Arc<Books>,
}

impl Registrar {
    pub(crate) fn hear(&self, news: News) -> Result<()> {
        match news {
            News::Added(key) => lock(&self.registry).add(key.parse()?),
            News::Removed(key) => lock(&self.registry).remove(&key.parse()?),
            News::Imported => return self.load(&mut *self.location.open()?),
        }
        self.recount();
        Ok(())
    }

    /// Takes in every account of `store`.
    pub(super) fn load(&self, store: &mut dyn Store) -> Result<()> {
        // The lock is taken for each account, so that the desk goes on meanwhile.
        store.each_account(&mut |key| lock(&self.registry).add(key))?;
        self.recount();
        Ok(())
    }

    fn recount(&self) {
        let registry = lock(&self.registry);
        self.books.accounts.set(registry.len());
    }
}
