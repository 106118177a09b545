//! A client's [`Status`], and the reasons for which it discards data.

use std::collections::BTreeMap;

use loopmix_protocol::loops::LoopStatus;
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
    /// The [fingerprint](crate::Address::fingerprint) of its address.
    pub fingerprint: String,
    /// The current epoch by the provider's clock.
    pub epoch: u32,
    /// The packet format of that epoch, if it has a topology.
    pub format: Option<String>,
    /// The version of the link formats that it uses with its provider.
    pub link_version: Option<u8>,
    /// The nodes that have only version 1. Mail to such a provider can be traced by tagging.
    pub link_v1_nodes: Vec<String>,
    /// Whether it has a topology, and its provider answers.
    pub serving: bool,
    /// If not, why.
    pub problem: Option<String>,
    /// Problems that do not stop it.
    pub warnings: Vec<String>,
    /// Datagrams received.
    pub received: u64,
    /// Sphinx packets sent, cover included.
    pub forwarded: u64,
    /// Fragments of messages that are waiting to be sent.
    pub held: u64,
    /// What was discarded, by reason.
    pub dropped: BTreeMap<String, u64>,
    /// The counts and round-trip times of its loops, the packets that it sends to itself.
    pub loops: LoopStatus,
    /// The share of its loops that are being lost now, which its repair fragments allow for.
    pub loss: f64,
    /// Messages that wait to be read.
    pub inbox: u64,
    /// Messages of which some fragments came, and the rest are overdue.
    pub incomplete: u64,
}

/// Why something was discarded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Loss {
    /// A datagram that is not the provider's answer to a recent pull.
    BadDatagram,
    /// Mail that cannot be decrypted or parsed.
    Unreadable,
    /// Mail that came through a reply block that is spent, or not ours.
    UnknownReplyBlock,
    /// A message whose remaining fragments never came.
    Incomplete,
    /// A fragment of a reply whose block expired before it could be sent.
    ReplyExpired,
    /// A packet for this client that its provider had no room for.
    RefusedByProvider,
    /// A packet that waited in the mailbox for too long.
    ExpiredAtProvider,
    /// A datagram that Linux refused to send.
    SendFailed,
}

impl Loss {
    fn name(self) -> String {
        serde_json::json!(self).as_str().unwrap_or_default().into()
    }
}

/// How much was discarded, by reason.
#[derive(Default)]
pub(crate) struct Losses(BTreeMap<Loss, u64>);

impl Losses {
    pub(crate) fn add(&mut self, loss: Loss, count: u64) {
        if count > 0 {
            *self.0.entry(loss).or_default() += count;
        }
    }

    pub(crate) fn count(&self, loss: Loss) -> u64 {
        self.0.get(&loss).copied().unwrap_or(0)
    }

    pub(crate) fn by_name(&self) -> impl Iterator<Item = (String, u64)> {
        self.0.iter().map(|(loss, count)| (loss.name(), *count))
    }
}
