//! What all of a provider's threads use.

use std::sync::Arc;

use loopmix_crypto::Geometry;

use super::accounts::Accounts;
use super::config::UsersSection;
use super::pull_tokens::Tokens;
use super::spool::Spool;
use super::stats::ProviderStats;

/// Nothing in it takes a worker a lock.
pub(super) struct Shared {
    pub(super) settings: UsersSection,
    pub(super) geometry: Geometry,
    pub(super) accounts: Arc<Accounts>,
    pub(super) spool: Spool,
    pub(super) tokens: Tokens,
    pub(super) stats: Arc<ProviderStats>,
}
