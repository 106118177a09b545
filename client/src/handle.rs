//! [`ReplyHandle`]: the route by which a message can be answered, and its text form.

use std::fmt;
use std::str::FromStr;

use loopmix_protocol::{Address, parse_hex};

use crate::Error;

const ANONYMOUS: &str = "anonymous-";
const BLOCKS: &str = "blocks-";

/// What [`Client::reply`](crate::Client::reply) needs. It can be kept as text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReplyHandle(pub(crate) Way);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Way {
    /// The sender knows our address, and we know theirs.
    Openly(Address),
    /// They answered our anonymous message, so our answer must be anonymous too.
    Anonymously(Address),
    /// We know only the reply blocks stored under this name.
    Blocks([u8; 16]),
}

impl ReplyHandle {
    pub(crate) fn sender(&self) -> Option<Address> {
        match self.0 {
            Way::Openly(address) | Way::Anonymously(address) => Some(address),
            Way::Blocks(_) => None,
        }
    }
}

impl fmt::Display for ReplyHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Way::Openly(address) => write!(f, "{address}"),
            Way::Anonymously(address) => write!(f, "{ANONYMOUS}{address}"),
            Way::Blocks(name) => write!(f, "{BLOCKS}{}", hex::encode(name)),
        }
    }
}

impl FromStr for ReplyHandle {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let text = text.trim().to_lowercase();
        let way = match (text.strip_prefix(ANONYMOUS), text.strip_prefix(BLOCKS)) {
            (Some(address), _) => address.parse().ok().map(Way::Anonymously),
            (_, Some(name)) => parse_hex(name).ok().map(Way::Blocks),
            _ => text.parse().ok().map(Way::Openly),
        };
        way.map(Self).ok_or(Error::BadHandle)
    }
}
