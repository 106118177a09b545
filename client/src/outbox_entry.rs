//! A message that was queued for sending, as an application sees it.

use std::fmt;
use std::num::ParseIntError;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// Names a message in the outbox. As text it is a number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct OutboxId(pub(crate) i64);

impl fmt::Display for OutboxId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for OutboxId {
    type Err = ParseIntError;

    fn from_str(text: &str) -> Result<Self, ParseIntError> {
        text.trim().parse().map(Self)
    }
}

/// How far a message has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Delivery {
    /// It is waiting, or being sent.
    Queued = 0,
    /// By the client's loops, enough of it has reached the recipient's provider. It is queued again
    /// if the topology shows, within minutes, that this provider was down.
    Sent = 1,
    /// The recipient's client has given a receipt.
    Confirmed = 2,
    /// The client has stopped trying. The message may have arrived all the same.
    GivenUp = 3,
}

impl fmt::Display for Delivery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Queued => "queued",
            Self::Sent => "sent",
            Self::Confirmed => "confirmed",
            Self::GivenUp => "given up",
        })
    }
}

/// One message in the outbox.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct OutboxEntry {
    /// What queueing it returned.
    pub id: OutboxId,
    /// How far it has come.
    pub state: Delivery,
    /// Why it is waiting, or was given up.
    pub reason: Option<String>,
    /// Whether this is its outcome. It is not while the message is queued, or awaits a receipt.
    pub is_settled: bool,
    /// The recipient's address. It is not kept for an anonymous message, nor known for a reply to one.
    pub to: Option<String>,
    /// The size of its body.
    pub bytes: u64,
    /// The packets that have left, repair included.
    pub packets_sent: u64,
    /// The packets that are known to be still needed.
    pub packets_left: u64,
}
