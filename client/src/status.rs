//! What a client says about itself.

use std::collections::BTreeMap;

use loopmix_loops::LoopStatus;
use serde::{Deserialize, Serialize};

/// The state of a running client. Counts are since its start.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Status {
    /// `client`.
    pub role: String,
    /// Its address.
    pub address: String,
    /// The current epoch by its clock.
    pub epoch: u32,
    /// Whether it has a topology, and its provider answers.
    pub serving: bool,
    /// If not, why.
    pub problem: Option<String>,
    /// Trouble that does not stop it.
    pub warnings: Vec<String>,
    /// Datagrams received.
    pub received: u64,
    /// Sphinx packets sent, cover included.
    pub forwarded: u64,
    /// Fragments of messages that wait for their turn.
    pub held: u64,
    /// What was thrown away, by reason.
    pub dropped: BTreeMap<String, u64>,
    /// Its loops.
    pub loops: LoopStatus,
    /// Messages that wait to be read.
    pub inbox: u64,
    /// Messages of which some fragments came, and the rest are overdue.
    pub incomplete: u64,
}

/// Why something was thrown away.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Loss {
    /// A datagram that is not the provider's answer to a recent pull.
    BadDatagram,
    /// Mail that does not decrypt, or makes no sense.
    Unreadable,
    /// Mail that came through a reply block that is spent, or not ours.
    UnknownReplyBlock,
    /// A message that was given up, because its last fragments never came.
    Incomplete,
    /// A fragment of a reply whose block expired before its turn.
    ReplyExpired,
    /// A datagram that the kernel would not send.
    SendFailed,
}

impl Loss {
    pub(crate) fn name(self) -> String {
        serde_json::json!(self).as_str().unwrap_or_default().into()
    }
}
