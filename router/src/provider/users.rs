//! Managing accounts, whether or not the provider is running.

use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, ensure};
use loopmix_daemon::control_socket::{self, NotRunning};
use loopmix_daemon::files::DirLock;
use loopmix_daemon::{ConfigError, ConfigFile, Role, lock};
use loopmix_protocol::user::AccountKey;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::Books;
use super::registry::Registry;
use super::store::Store;

const PAGE: u32 = 5000;

/// What a node's control socket takes.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Request {
    Status,
    Users(UserRequest),
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum UserRequest {
    Add { name: String, key: String },
    Remove { name: String },
    List { after: String },
}

/// An account at a provider.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct User {
    /// What the operator calls it.
    pub name: String,
    /// The client's account key, in hex.
    pub key: String,
    /// The packets in its mailbox.
    pub stored: u32,
}

/// Carries out requests: on disk first, then in a running provider's memory.
#[derive(Clone)]
pub(crate) struct Registrar {
    pub(super) store: Arc<Mutex<Store>>,
    pub(super) live: Option<(Arc<Mutex<Registry>>, Arc<Books>)>,
}

impl Registrar {
    pub(crate) fn handle(&self, request: UserRequest) -> Result<Value> {
        let mut store = lock(&self.store);
        match request {
            UserRequest::List { after } => {
                return Ok(serde_json::to_value(store.users(&after, PAGE)?)?);
            }
            UserRequest::Add { name, key } => {
                let (name, key): (_, AccountKey) = (name.trim(), key.parse()?);
                let printable = (1..=254).contains(&name.len()) && !name.contains(char::is_control);
                ensure!(printable, "a user's name is 1 to 254 bytes, without control characters");
                ensure!(!key.0.is_weak(), "that is no account key: it is a point of low order");
                store.add_account(name, &key)?;
                self.update(|registry| registry.add(key));
            }
            UserRequest::Remove { name } => {
                let key = store.remove_account(name.trim())?;
                let key = key.with_context(|| format!("there is no user {name:?}"))?;
                self.update(|registry| registry.remove(&key));
            }
        }
        Ok(Value::Null)
    }

    fn update(&self, change: impl FnOnce(&mut Registry)) {
        if let Some((registry, books)) = &self.live {
            let mut registry = lock(registry);
            change(&mut registry);
            books.accounts.set(registry.len());
        }
    }
}

/// A provider's accounts. Changes apply at once if it is running, and else when it starts.
#[derive(Debug)]
pub struct Users {
    state_dir: PathBuf,
}

impl Users {
    /// The accounts of the provider that `file` describes.
    pub fn of(file: &ConfigFile) -> Result<Self, ConfigError> {
        if file.role()? != Role::Provider {
            return Err(file.invalid("role", "only a provider has users"));
        }
        Ok(Self { state_dir: file.state_dir()? })
    }

    /// Registers a client.
    pub fn add(&self, name: &str, key: &AccountKey) -> Result<()> {
        self.ask(UserRequest::Add { name: name.into(), key: key.to_string() })
    }

    /// Ends an account. Its mail stays until it expires.
    pub fn remove(&self, name: &str) -> Result<()> {
        self.ask(UserRequest::Remove { name: name.into() })
    }

    /// All accounts, by name.
    pub fn list(&self) -> Result<Vec<User>> {
        let mut users: Vec<User> = Vec::new();
        loop {
            let after = users.last().map(|user| user.name.clone()).unwrap_or_default();
            let page: Vec<User> = self.ask(UserRequest::List { after })?;
            let is_last = page.len() < PAGE as usize;
            users.extend(page);
            if is_last {
                return Ok(users);
            }
        }
    }

    fn ask<T: DeserializeOwned>(&self, request: UserRequest) -> Result<T> {
        let over_socket = || control_socket::ask(&self.state_dir, &Request::Users(request.clone()));
        match over_socket() {
            Err(error) if error.is::<NotRunning>() => {}
            answer => return answer,
        }
        let _lock = match DirLock::acquire(&self.state_dir) {
            Ok(lock) => lock,
            // It may have been starting.
            Err(cause) => {
                return over_socket().map_err(|e| if e.is::<NotRunning>() { cause } else { e });
            }
        };
        let store = Arc::new(Mutex::new(Store::open(&self.state_dir)?));
        Ok(serde_json::from_value(Registrar { store, live: None }.handle(request)?)?)
    }
}
