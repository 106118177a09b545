//! A provider's accounts and mail: in SQLite, or in a PostgreSQL database that providers share.
//!
//! [`Store`] is a connection to either, opened from a [`Location`]. [`Users`] manages the accounts,
//! whether or not the provider is running.

mod location;
mod operation;
mod postgres;
mod queue;
mod sqlite;
#[cfg(test)]
mod tests;
mod url;
mod user;
mod users;
mod users_csv;

use std::collections::HashMap;
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::Result;
use loopmix_protocol::link::SenderId;
use loopmix_protocol::user::{AccountKey, Content, Missed};

pub use self::location::Location;
pub use self::operation::{Operation, Outcome};
pub use self::queue::{Queue, QueueNumber};
pub use self::url::StoreUrl;
pub use self::user::User;
pub use self::users::{AccountEvent, Users};
pub use self::users_csv::{Backslashes, UserList};

/// The most that one call expires, so that deliveries are not kept waiting.
const EXPIRY_BATCH: u32 = 4096;

/// Numbers a stored packet. The first is 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Serial(pub i64);

/// Changes when a database server restarts, or another takes its place.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ServerRun(pub i64);

/// How the mail of a [`Batch`] is dated and numbered.
#[derive(Clone, Copy, Debug)]
pub struct Arrival {
    /// Its age counts from then.
    pub time: SystemTime,
    /// Its serial numbers are above this, even in a store that has forgotten using it. A receipt
    /// names only a serial number, so one that was used twice would delete mail unread.
    pub after: Serial,
}

impl Arrival {
    /// In a store that is known not to have forgotten anything.
    pub fn at(time: SystemTime) -> Self {
        Self { time, after: Serial::default() }
    }
}

/// Which mail is too old.
#[derive(Clone, Copy, Debug)]
pub struct Expiry {
    /// That from before this time.
    pub cutoff: SystemTime,
    /// Mail that a wrong clock has dated later than this counts its age from here.
    pub latest: SystemTime,
}

/// One packet's worth of mail.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoredPacket {
    /// Whether it is mail or a reply.
    pub content: Content,
    /// From the last routing block. It names the reply block of a reply.
    pub identifier: [u8; 16],
    /// The Sphinx payload, as it arrived.
    pub payload: Vec<u8>,
}

/// What is to be added to an account's totals; see [`User`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// Packets that the user sent.
    pub sent: i64,
    /// Packets stored for the user.
    pub received: i64,
    /// Datagrams over the rate limit.
    pub rate_limited: i64,
    /// Packets that found the mailbox full.
    pub over_quota: i64,
    /// Packets that were deleted unread, for their age.
    pub expired: i64,
}

/// What is written together, once, however often it is tried.
#[derive(Default)]
pub struct Batch {
    /// Random. A store that may commit without being able to say so remembers the last one.
    pub token: i64,
    /// Each packet, with the queue that it is for.
    pub mail: Vec<(Queue, StoredPacket)>,
    /// Additions to the totals of accounts.
    pub usage: Vec<(SenderId, Usage)>,
}

/// A queue's oldest `count` packets, leaving out those to `skip`.
pub struct Want {
    /// Where to look.
    pub queue: Queue,
    /// The most packets to return.
    pub count: usize,
    /// Packets that are confirmed, and perhaps not yet deleted.
    pub skip: Vec<Serial>,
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
/// [`Unavailable`](loopmix_base::database::Unavailable) is worth trying again.
pub trait Store: Send {
    /// Adds all or, if one clashes with another account, none. Repeating an account is no clash.
    /// The accounts must differ from each other. `progress` hears how many are done.
    fn add_accounts(
        &mut self,
        accounts: &[(String, AccountKey)],
        progress: &dyn Fn(usize),
    ) -> Result<()>;

    /// The mail stays until it expires, so adding the account again brings it back.
    fn remove_account(&mut self, name: &str) -> Result<Option<AccountKey>>;

    /// Calls `visit` with the key of every account, and the totals of what it has missed.
    fn each_account(&mut self, visit: &mut dyn FnMut(AccountKey, Missed)) -> Result<()>;

    /// Up to `count` users whose names sort after `after`, byte by byte.
    fn users(&mut self, after: &str, count: u32) -> Result<Vec<User>>;

    /// The packets in each queue that has any.
    fn queue_sizes(&mut self) -> Result<HashMap<QueueNumber, u32>>;

    /// Stores all of `batch`. After an error, no other may be committed before it is tried again.
    /// Returns the last serial number that this call has used, if it has used any.
    fn commit(&mut self, batch: &Batch, arrival: Arrival) -> Result<Option<Serial>>;

    /// Answers each of `wants`, in order.
    fn oldest(&mut self, wants: &[&Want]) -> Result<Vec<Vec<(Serial, StoredPacket)>>>;

    /// Deletes confirmed mail, and returns the queue of each packet that was still there.
    fn delete(&mut self, confirmed: &[(Queue, Serial)]) -> Result<Vec<QueueNumber>>;

    /// Deletes some of the mail that is too old, and returns each packet's queue.
    fn expire(&mut self, expiry: Expiry) -> Result<Vec<QueueNumber>>;

    /// While this stays the same, the store has forgotten nothing that it has committed.
    fn server_run(&mut self) -> Result<ServerRun>;
}

fn number(user: SenderId) -> i64 {
    user.0.cast_signed()
}

fn numbered(rows: &[i64]) -> Vec<QueueNumber> {
    rows.iter().copied().map(QueueNumber::from_column).collect()
}

fn sized(number: i64, packets: i64) -> (QueueNumber, u32) {
    (QueueNumber::from_column(number), packets.try_into().unwrap_or(u32::MAX))
}

fn missed(over_quota: i64, expired: i64) -> Missed {
    let mut missed = Missed::default();
    missed.add(over_quota, expired);
    missed
}

fn seconds(time: SystemTime) -> i64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs().cast_signed()
}

/// From the columns `name, key, stored, sent, received, rate_limited, over_quota, expired`.
fn user(name: String, key: AccountKey, counts: [i64; 6]) -> User {
    let [stored, sent, received, rate_limited, over_quota, expired] =
        counts.map(i64::cast_unsigned);
    // A crash loses the last additions to the totals, and no mail.
    let received = received.max(stored);
    User { name, key: key.to_string(), stored, sent, received, rate_limited, over_quota, expired }
}
