//! What all of a provider's threads use.

use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

use loopmix_crypto::Geometry;

use super::accounts::Accounts;
use super::config::UsersSection;
use super::pull_tokens::Tokens;
use super::spool::Spool;
use super::stats::ProviderStats;
use crate::store::Serial;

/// Nothing in it takes a worker a lock.
pub(super) struct Shared {
    pub(super) settings: UsersSection,
    pub(super) geometry: Geometry,
    pub(super) accounts: Arc<Accounts>,
    pub(super) spool: Spool,
    pub(super) tokens: Tokens,
    pub(super) stats: Arc<ProviderStats>,
    pub(super) highest_serial: HighestSerial,
}

/// The highest serial number that this process has stored, or may have given a receipt for.
#[derive(Default)]
pub(super) struct HighestSerial(AtomicI64);

impl HighestSerial {
    pub(super) fn get(&self) -> Serial {
        Serial(self.0.load(Relaxed))
    }

    pub(super) fn note(&self, serial: Serial) {
        self.0.fetch_max(serial.0, Relaxed);
    }
}
