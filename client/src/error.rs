//! What can go wrong.

use crate::MAX_MESSAGE_BYTES;

/// Why a client refused or failed. Nothing of a refused message is sent.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The message is larger than [`MAX_MESSAGE_BYTES`].
    #[error("the message is larger than the limit of {MAX_MESSAGE_BYTES} bytes (256 KiB)")]
    TooLarge,
    /// Too much is waiting to be sent.
    #[error("the queue of outgoing mail is full; try again when some has left")]
    QueueFull,
    /// The recipient's provider is not in the topology.
    #[error("the address belongs to another network, or its provider has left this one")]
    UnknownProvider,
    /// Reply blocks cannot be made without a topology.
    #[error("the client has no current topology that lists its provider; see its status")]
    NoTopology,
    /// The text is not a reply handle.
    #[error("that is not a whole reply handle; copy it from `recv --json`")]
    BadHandle,
    /// The handle is not one that this client gave out, or its reply blocks are used up or expired.
    #[error("the handle is unknown, or its reply blocks are used up or have expired")]
    NoReplyBlocks,
    /// The reply needs more reply blocks than are left.
    #[error("the reply is too long: the reply blocks that are left can carry {room} bytes")]
    #[non_exhaustive]
    ReplyTooLong {
        /// The size of the longest possible reply.
        room: usize,
    },
    /// A file, a socket or a thread failed. The text gives the cause and the remedy.
    #[error("{0}")]
    System(String),
}

/// Not a `From`, which would make `anyhow` a part of the public interface.
pub(crate) fn system(cause: anyhow::Error) -> Error {
    Error::System(format!("{cause:#}"))
}
