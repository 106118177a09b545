//! The sealed datagram that carries a packet over one link.
//!
//! ```text
//! | header (26) | body | tag (16) |
//! ```
//!
//! Each version of the header has a module of its own. Others ask a [`LinkFormat`] what it can do,
//! and never which version it is.

mod format;
mod label;
mod v1;
mod v2;

use loopmix_crypto::{BadSeal, Geometry, LinkKey, LinkSecret, SecureRng};
use serde::{Deserialize, Serialize};

pub use self::format::{LinkFormat, Version};
pub use self::label::{Fraction, Kind, Label};
use crate::{Epoch, NodeId};

const TAG_BYTES: usize = 16;

/// The bytes in front of the body.
pub const HEADER_BYTES: usize = 26;

/// The bytes that sealing adds to a body.
pub const OVERHEAD: usize = HEADER_BYTES + TAG_BYTES;

/// The one size of all datagrams between nodes.
pub fn datagram_bytes(geometry: Geometry) -> usize {
    geometry.packet_bytes() + OVERHEAD
}

/// The part of a datagram between header and tag; empty if it is too short to have one.
pub fn body(datagram: &mut [u8]) -> &mut [u8] {
    let end = datagram.len().saturating_sub(TAG_BYTES);
    datagram.get_mut(HEADER_BYTES..end).unwrap_or_default()
}

/// The key that seals what `from` sends to `to` in `epoch`, given the two ends' shared secret.
pub fn node_key(secret: &LinkSecret, epoch: Epoch, from: &NodeId, to: &NodeId) -> LinkKey {
    secret.key(&[b"loopmix node link 1", &epoch.0.to_be_bytes(), &from.0, &to.0])
}

/// The short name by which a datagram selects its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SenderId(#[serde(with = "crate::encoding::hex_number")] pub u64);

impl SenderId {
    /// A node's: the first eight bytes of its identity, which a topology keeps unique.
    pub fn of(node: &NodeId) -> Self {
        let [a, b, c, d, e, f, g, h, ..] = node.0;
        Self(u64::from_be_bytes([a, b, c, d, e, f, g, h]))
    }
}

/// Which sort of link a datagram is on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Link {
    /// From a node to a node.
    Node,
    /// Between a client and its provider, in either direction.
    Client,
}

/// The clear part of a datagram. It is authenticated, but only once the datagram is opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// How it is written.
    pub format: LinkFormat,
    /// The sort of link.
    pub link: Link,
    /// The epoch of the link key. Without [a label](LinkFormat::has_label), it is also the packet's.
    pub epoch: Epoch,
    /// Who claims to have sealed it.
    pub sender: SenderId,
}

impl Header {
    /// Reads a datagram's header. `None` is a short datagram, or an unknown version or kind.
    ///
    /// A header may have only part of its epoch, which is then taken to be close to `near`.
    pub fn parse(datagram: &[u8], near: Epoch) -> Option<Self> {
        let front: &Front = datagram.first_chunk()?;
        let (format, layout) = identify(front[0])?;
        let sender = SenderId(u64::from_be_bytes(*front[..layout.nonce_at].last_chunk()?));
        let (link, epoch) = match format {
            LinkFormat::V1 => v1::read_header(front)?,
            LinkFormat::V2 => v2::read_header(front, near),
        };
        Some(Self { format, link, epoch, sender })
    }

    /// Writes this header and as much of `label` as its format has, and encrypts in place.
    ///
    /// The nonce is random: a counter would tell the sender's cores apart, or have to be shared.
    ///
    /// # Panics
    /// If `datagram` is shorter than [`OVERHEAD`].
    pub fn seal(self, label: Label, key: &LinkKey, rng: &mut SecureRng, datagram: &mut [u8]) {
        let layout = self.layout();
        let front: &mut Front = datagram.first_chunk_mut().expect("room for a header");
        match self.format {
            LinkFormat::V1 => v1::write(self, label, front),
            LinkFormat::V2 => v2::write(self, label, front),
        }
        front[layout.nonce_at - 8..layout.nonce_at].copy_from_slice(&self.sender.0.to_be_bytes());
        rng.fill_bytes(&mut front[layout.nonce_at..layout.sealed_at]);
        let parts = layout.split(datagram).expect("room for header and tag");
        *parts.tag = key.seal(parts.nonce, parts.associated, parts.sealed);
    }

    /// The label of an [opened](open) datagram that has this header. `None` is a kind that is
    /// unknown, or does not belong on this link.
    pub fn label(self, opened: &[u8]) -> Option<Label> {
        let front = opened.first_chunk()?;
        let label = match self.format {
            LinkFormat::V1 => v1::read_label(self, front),
            LinkFormat::V2 => v2::read_label(self, front),
        };
        label.filter(|label| label.kind.link() == self.link)
    }

    /// How many bytes at the front are never encrypted. They have the sender and the nonce, and so
    /// name one datagram.
    pub fn clear_bytes(self) -> usize {
        self.layout().sealed_at
    }

    fn layout(self) -> Layout {
        match self.format {
            LinkFormat::V1 => v1::LAYOUT,
            LinkFormat::V2 => v2::layout(self.link),
        }
    }
}

/// The format and layout of a datagram that starts with this byte.
fn identify(first_byte: u8) -> Option<(LinkFormat, Layout)> {
    match first_byte {
        v1::FIRST_BYTE => Some((LinkFormat::V1, v1::LAYOUT)),
        v2::ON_NODE_LINK => Some((LinkFormat::V2, v2::layout(Link::Node))),
        v2::ON_CLIENT_LINK => Some((LinkFormat::V2, v2::layout(Link::Client))),
        _ => None,
    }
}

/// Verifies a datagram and decrypts it in place. Returns the body, which is garbage after a failure.
pub fn open<'a>(key: &LinkKey, datagram: &'a mut [u8]) -> Result<&'a mut [u8], BadSeal> {
    let (_, layout) = datagram.first().copied().and_then(identify).ok_or(BadSeal)?;
    let parts = layout.split(datagram).ok_or(BadSeal)?;
    key.open(parts.nonce, parts.associated, parts.sealed, *parts.tag)?;
    Ok(body(datagram))
}

/// The bytes in front of the body.
type Front = [u8; HEADER_BYTES];

/// Where a datagram's nonce starts, and where its encrypted part does.
#[derive(Clone, Copy)]
struct Layout {
    nonce_at: usize,
    sealed_at: usize,
}

struct Parts<'a> {
    associated: &'a [u8],
    nonce: [u8; 12],
    sealed: &'a mut [u8],
    tag: &'a mut [u8; TAG_BYTES],
}

impl Layout {
    fn split(self, datagram: &mut [u8]) -> Option<Parts<'_>> {
        let (rest, tag) =
            datagram.split_last_chunk_mut().filter(|(rest, _)| rest.len() >= HEADER_BYTES)?;
        let (clear, sealed) = rest.split_at_mut(self.sealed_at);
        let (associated, random) = clear.split_at(self.nonce_at);
        let mut nonce = [0; 12];
        nonce[..random.len()].copy_from_slice(random);
        Some(Parts { associated, nonce, sealed, tag })
    }
}
