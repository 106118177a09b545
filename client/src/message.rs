//! A received message, as an application sees it.

use loopmix_protocol::Address;

use crate::ReplyHandle;

/// Names a received message until it is confirmed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MessageId(pub(crate) i64);

/// A whole message.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Message {
    /// For [`Client::confirm`](crate::Client::confirm).
    pub id: MessageId,
    /// The sender, authenticated. `None` if the message is anonymous. For an answer to our own
    /// anonymous message, it is the address that we gave the reply blocks to.
    pub sender: Option<Address>,
    /// For [`Client::reply`](crate::Client::reply).
    pub reply_to: ReplyHandle,
    /// The bytes that were sent.
    pub body: Vec<u8>,
}

impl Message {
    pub(crate) fn new(id: MessageId, reply_to: ReplyHandle, body: Vec<u8>) -> Self {
        Self { id, sender: reply_to.sender(), reply_to, body }
    }
}
