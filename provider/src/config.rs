//! A provider's `[users]` section.

use std::path::PathBuf;
use std::time::Duration;

use loopmix_base::config::{ConfigError, ConfigFile, Span};
use loopmix_protocol::Rate;
use serde::{Deserialize, Serialize};

use crate::store::{Location, StoreUrl};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct UsersSection {
    /// Packets a second. Unless set, it follows the network's rates.
    pub rate: Option<Rate>,
    pub burst: u32,
    /// Packets in one mailbox.
    pub quota: u32,
    pub expiry: Span,
    pub store: Option<StoreUrl>,
    pub store_ca_file: Option<PathBuf>,
    /// How long PostgreSQL may be silent before its connection is replaced.
    pub store_timeout: Span,
    /// Packets in the spool. Unless set, it follows `max_rate`.
    pub buffer: Option<u64>,
    /// How often the users' totals are written.
    pub usage_interval: Span,
}

impl Default for UsersSection {
    fn default() -> Self {
        Self {
            rate: None,
            burst: 200,
            quota: 20_000,
            expiry: Span(Duration::from_secs(30 * 86_400)),
            store: None,
            store_ca_file: None,
            store_timeout: Span(Location::DEFAULT_TIMEOUT),
            buffer: None,
            usage_interval: Span(Duration::from_secs(60)),
        }
    }
}

impl UsersSection {
    pub fn check(&mut self, file: &ConfigFile) -> Result<(), ConfigError> {
        self.store_ca_file = self.store_ca_file.take().map(|path| file.resolve(path));
        if let Some(url) = &mut self.store {
            url.resolve_paths(|path| file.resolve(path));
            if url.option("sslrootcert").is_some() && self.store_ca_file.is_some() {
                let problem = "the URL has `sslrootcert` already; remove one of the two";
                return Err(file.invalid("users.store_ca_file", problem));
            }
        }
        if !(2..=3600).contains(&self.store_timeout.0.as_secs()) {
            return Err(file.invalid("users.store_timeout", "must be from 2s to 1h"));
        }
        let zeros = [
            ("users.rate", self.rate == Some(Rate::ZERO)),
            ("users.burst", self.burst == 0),
            ("users.quota", self.quota == 0),
        ];
        if let Some((key, _)) = zeros.iter().find(|(_, is_zero)| *is_zero) {
            return Err(file.invalid(key, "must be above 0"));
        }
        if self
            .buffer
            .is_some_and(|slots| !(1..=loopmix_os::sizing::spool::MOST_SLOTS).contains(&slots))
        {
            return Err(file.invalid("users.buffer", "must be from 1 to 16777216"));
        }
        let times = [("users.expiry", self.expiry), ("users.usage_interval", self.usage_interval)];
        match times.iter().find(|(_, time)| time.0 < Duration::from_secs(1)) {
            Some((key, _)) => Err(file.invalid(key, "must be at least 1s")),
            None => Ok(()),
        }
    }
}
