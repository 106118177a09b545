//! One account, with its totals.

use serde::{Deserialize, Serialize};

/// An account at a provider. The totals are in packets, cover included, since the account began.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct User {
    /// What the operator calls it.
    pub name: String,
    /// The client's account key, in hex.
    pub key: String,
    /// The packets in its mailbox now.
    pub stored: u64,
    /// The total that the user has sent.
    pub sent: u64,
    /// The total that has been stored for the user.
    pub received: u64,
    /// The total that was over the user's rate limit.
    pub rate_limited: u64,
    /// The total that found the mailbox full.
    pub over_quota: u64,
    /// The total that was deleted unread, for its age.
    #[serde(default)]
    pub expired: u64,
}
