//! Where accounts and mail are kept: in SQLite, or in a PostgreSQL database that providers share.

mod location;
mod postgres;
mod sizes;
mod sqlite;
#[cfg(test)]
mod tests;
mod url;

use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::Result;
use loopmix_protocol::link::SenderId;
use loopmix_protocol::user::{AccountKey, Content};

pub(crate) use self::location::Location;
pub(crate) use self::url::StoreUrl;
use super::User;

/// The most that one call expires, so that deliveries are not kept waiting.
const EXPIRY_BATCH: u32 = 4096;

/// Numbers a piece of mail. The first is 1, and none is used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Serial(pub(crate) i64);

/// One packet's worth of mail.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Piece {
    pub(crate) content: Content,
    pub(crate) identifier: [u8; 16],
    pub(crate) payload: Vec<u8>,
}

/// What is to be added to an account's totals; see [`User`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Usage {
    pub(crate) sent: i64,
    pub(crate) received: i64,
    pub(crate) rate_limited: i64,
    pub(crate) over_quota: i64,
}

/// What is written together, once, however often it is tried.
#[derive(Default)]
pub(crate) struct Batch {
    /// Random. A store that may commit without being able to say so remembers the last one.
    pub(crate) token: i64,
    pub(crate) mail: Vec<(SenderId, Piece)>,
    pub(crate) usage: Vec<(SenderId, Usage)>,
}

/// A mailbox's oldest `count` pieces, leaving out those to `skip`.
pub(crate) struct Want {
    pub(crate) user: SenderId,
    pub(crate) count: usize,
    pub(crate) skip: Vec<Serial>,
}

/// The account at this index cannot be added, because the one with this name has its name or key.
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("{}", if *same_name { format!("there is a user {other:?} already, with another key") } else { format!("this key is registered already, as {other:?}") })]
pub(crate) struct Clash {
    pub(crate) index: usize,
    pub(crate) other: String,
    pub(crate) same_name: bool,
}

/// One connection to one provider's accounts and mail. An error that is
/// [`Unavailable`](loopmix_daemon::Unavailable) is worth trying again.
pub(crate) trait Store: Send {
    /// Adds all or, with a [`Clash`], none. Those that are there already are no clash. The accounts
    /// must differ from each other. `progress` hears how many are done.
    fn add_accounts(
        &mut self,
        accounts: &[(String, AccountKey)],
        progress: &dyn Fn(usize),
    ) -> Result<()>;

    /// The mail stays until it expires, so adding the account again brings it back.
    fn remove_account(&mut self, name: &str) -> Result<Option<AccountKey>>;

    fn each_account(&mut self, visit: &mut dyn FnMut(AccountKey)) -> Result<()>;

    /// Up to `count` users whose names sort after `after`, byte by byte.
    fn users(&mut self, after: &str, count: u32) -> Result<Vec<User>>;

    fn count_mail(&mut self) -> Result<u64>;

    /// Stores the mail that fits its mailbox's quota, and says for each piece whether it did.
    fn commit(&mut self, batch: &Batch, quota: u32, now: SystemTime) -> Result<Vec<bool>>;

    fn oldest(&mut self, wants: &[&Want]) -> Result<Vec<Vec<(Serial, Piece)>>>;

    /// Deletes confirmed mail, and says how much of it was still there.
    fn delete(&mut self, confirmed: &[(SenderId, Serial)]) -> Result<usize>;

    /// Deletes some of the mail from before `cutoff`, and says how much.
    fn expire(&mut self, cutoff: SystemTime) -> Result<usize>;
}

fn number(user: SenderId) -> i64 {
    user.0.cast_signed()
}

fn seconds(time: SystemTime) -> i64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs().cast_signed()
}

/// From the columns `name, key, stored, sent, received, rate_limited, over_quota`.
fn user(name: String, key: AccountKey, counts: [i64; 5]) -> User {
    let [stored, sent, received, rate_limited, over_quota] = counts.map(i64::cast_unsigned);
    User { name, key: key.to_string(), stored, sent, received, rate_limited, over_quota }
}
