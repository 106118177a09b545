//! The client's [`Error`] type, and the table that keeps the sources of system errors.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Mutex;

use loopmix_base::error::cause_of;
use loopmix_base::threads::lock;

use crate::MAX_MESSAGE_BYTES;

/// Why a client refused or failed. Nothing of a refused message is sent.
#[derive(Debug)]
#[non_exhaustive]
pub enum Error {
    /// The message is larger than [`MAX_MESSAGE_BYTES`].
    TooLarge,
    /// Too much is waiting to be sent.
    QueueFull,
    /// The recipient's provider is not in the topology.
    UnknownProvider,
    /// Reply blocks cannot be made without a topology.
    NoTopology,
    /// The text is not a reply handle.
    BadHandle,
    /// The handle is not one that this client gave out, or its reply blocks are used up or expired.
    NoReplyBlocks,
    /// The reply needs more reply blocks than are left.
    #[non_exhaustive]
    ReplyTooLong {
        /// The size of the longest possible reply.
        room: usize,
    },
    /// A file, a socket or a thread failed. The text gives the cause and the remedy, and
    /// [`source`](std::error::Error::source) gives the underlying error, such as an
    /// [`io::Error`](std::io::Error). This variant also reports a recipient's address whose key is
    /// unsafe to encrypt to, and a config that [`create`](crate::ClientConfig::create) would
    /// overwrite.
    System(String),
    /// The settings for a new client cannot work.
    Config(loopmix_base::config::ConfigError),
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TooLarge => write!(
                f,
                "the message is larger than the limit of {MAX_MESSAGE_BYTES} bytes (256 KiB)"
            ),
            Self::QueueFull => {
                f.write_str("the queue of outgoing mail is full; try again when some has left")
            }
            Self::UnknownProvider => f.write_str(
                "the address belongs to another network, or its provider has left this one",
            ),
            Self::NoTopology => f.write_str(
                "the client has no current topology that lists its provider; see its status",
            ),
            Self::BadHandle => {
                f.write_str("that is not a whole reply handle; copy it from `recv --json`")
            }
            Self::NoReplyBlocks => f.write_str(
                "the handle is unknown, or its reply blocks are used up or have expired",
            ),
            Self::ReplyTooLong { room } => write!(
                f,
                "the reply is too long: the reply blocks that are left can carry {room} bytes"
            ),
            Self::System(text) => f.write_str(text),
            Self::Config(error) => error.fmt(f),
        }
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        match self {
            Self::System(text) => lock(&SOURCES).get(text).and_then(|&error| cause_of(error)),
            Self::Config(error) => error.source(),
            _ => None,
        }
    }
}

/// The source of each distinct [`Error::System`], by its text.
///
/// Programs match on that variant and take its `String`, so it cannot gain a field, and a new
/// variant would hide these failures from them. A text quotes its cause, so equal texts have equal
/// causes, and a process meets only a few.
static SOURCES: Mutex<BTreeMap<String, &'static anyhow::Error>> = Mutex::new(BTreeMap::new());

/// Sources are never freed, so beyond this many distinct texts none is kept.
const MAX_SOURCES: usize = 4096;

/// Makes an [`Error::System`]. A `From` impl would make `anyhow` part of the public interface.
pub(crate) fn system(error: anyhow::Error) -> Error {
    let text = format!("{error:#}");
    let mut sources = lock(&SOURCES);
    if sources.len() < MAX_SOURCES {
        let keep = || &*Box::leak(Box::new(error));
        sources.entry(text.clone()).or_insert_with(keep);
    }
    Error::System(text)
}
