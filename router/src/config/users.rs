//! A provider's `[users]` section.

use std::time::Duration;

use loopmix_daemon::{ConfigError, ConfigFile, Span};
use loopmix_protocol::Rate;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct UsersSection {
    /// Packets a second. Unless set, it follows the network's rates.
    pub(crate) rate: Option<Rate>,
    pub(crate) burst: u32,
    /// Packets in one mailbox.
    pub(crate) quota: u32,
    pub(crate) expiry: Span,
}

impl Default for UsersSection {
    fn default() -> Self {
        Self {
            rate: None,
            burst: 200,
            quota: 20_000,
            expiry: Span(Duration::from_secs(30 * 86_400)),
        }
    }
}

impl UsersSection {
    pub(super) fn check(&self, file: &ConfigFile) -> Result<(), ConfigError> {
        let zeros = [
            ("users.rate", self.rate == Some(Rate::ZERO)),
            ("users.burst", self.burst == 0),
            ("users.quota", self.quota == 0),
        ];
        if let Some((key, _)) = zeros.iter().find(|(_, is_zero)| *is_zero) {
            return Err(file.invalid(key, "must be above 0"));
        }
        if self.expiry.0 < Duration::from_secs(1) {
            return Err(file.invalid("users.expiry", "must be at least 1s"));
        }
        Ok(())
    }
}
