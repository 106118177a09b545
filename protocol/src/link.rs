//! The sealed datagram that carries a packet over one link.
//!
//! ```text
//! version 1:         | 1    | kind | epoch (4) | sender (8) | nonce (12) |              body | tag (16) |
//! version 2, nodes:  | 2    | link epoch (1)   | sender (8) | nonce (12) | label (4)  | body | tag (16) |
//! version 2, client: | 0x82 | link epoch (1)   | sender (8) | nonce (10) | label (6)  | body | tag (16) |
//! ```
//!
//! In version 2 the [`Label`] is encrypted with the body, and the clear [`Header`] depends only on
//! the link and the time. So nothing that an observer sees follows a packet from link to link.

mod label;

use loopmix_crypto::{BadSeal, Geometry, LinkKey, LinkSecret, SecureRng};
use serde::{Deserialize, Serialize};

pub use self::label::{Fraction, Kind, Label};
use crate::{Epoch, NodeId};

const TAG_BYTES: usize = 16;

/// Set in the first byte of a version 2 datagram on a client link.
const CLIENT_FLAG: u8 = 0x80;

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

/// A version of the link formats. Documents may also name versions of later releases.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Version(pub u8);

impl Version {
    /// That of the first release.
    pub const FIRST: Self = Self(1);
    /// The latest that this release has.
    pub const LATEST: Self = Self(2);

    /// What a document that names no version means.
    pub fn first() -> Self {
        Self::FIRST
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
    /// [`Version::FIRST`] or [`Version::LATEST`].
    pub version: Version,
    /// The sort of link.
    pub link: Link,
    /// The epoch of the link key. In version 1 it is also the packet's.
    pub epoch: Epoch,
    /// Who claims to have sealed it.
    pub sender: SenderId,
}

impl Header {
    /// Reads a datagram's header. `None` is a short datagram, or an unknown version or kind.
    ///
    /// Version 2 has only the epoch's lowest byte, so the epoch is taken to be close to `near`.
    pub fn parse(datagram: &[u8], near: Epoch) -> Option<Self> {
        let front: &[u8; HEADER_BYTES] = datagram.first_chunk()?;
        let layout = Layout::of(front[0])?;
        let sender = SenderId(u64::from_be_bytes(*front[..layout.nonce_at].last_chunk()?));
        if front[0] == Version::FIRST.0 {
            let epoch = Epoch(u32::from_be_bytes(*front[2..].first_chunk()?));
            let link = Kind::from_code(front[1])?.link();
            return Some(Self { version: Version::FIRST, link, epoch, sender });
        }
        let link = if front[0] & CLIENT_FLAG == 0 { Link::Node } else { Link::Client };
        Some(Self {
            version: Version::LATEST,
            link,
            epoch: near.closest_ending_in(front[1]),
            sender,
        })
    }

    /// Writes this header and `label`, and encrypts in place. Version 1 has only the label's kind.
    ///
    /// The nonce is random: a counter would tell the sender's cores apart, or have to be shared.
    ///
    /// # Panics
    /// If `datagram` is shorter than [`OVERHEAD`].
    pub fn seal(self, label: Label, key: &LinkKey, rng: &mut SecureRng, datagram: &mut [u8]) {
        let layout = self.layout();
        let epoch = self.epoch.0.to_be_bytes();
        datagram[0] = self.first_byte();
        if self.version == Version::FIRST {
            datagram[1] = label.kind as u8;
            datagram[2..6].copy_from_slice(&epoch);
        } else {
            datagram[1] = epoch[3];
            label.write(&mut datagram[layout.sealed_at..HEADER_BYTES]);
        }
        datagram[layout.nonce_at - 8..layout.nonce_at]
            .copy_from_slice(&self.sender.0.to_be_bytes());
        rng.fill_bytes(&mut datagram[layout.nonce_at..layout.sealed_at]);
        let parts = layout.split(datagram).expect("room for header and tag");
        *parts.tag = key.seal(parts.nonce, parts.associated, parts.sealed);
    }

    /// The label of an [opened](open) datagram that has this header. `None` is a kind that is
    /// unknown, or does not belong on this link.
    pub fn label(self, opened: &[u8]) -> Option<Label> {
        let label = if self.version == Version::FIRST {
            Label::new(Kind::from_code(*opened.get(1)?)?, self.epoch)
        } else {
            Label::read(opened.get(self.layout().sealed_at..HEADER_BYTES)?, self.epoch)?
        };
        (label.kind.link() == self.link).then_some(label)
    }

    /// How many bytes at the front are never encrypted. They have the sender and the nonce, and so
    /// name one datagram.
    pub fn clear_bytes(self) -> usize {
        self.layout().sealed_at
    }

    fn first_byte(self) -> u8 {
        match (self.version, self.link) {
            (Version::FIRST, _) => Version::FIRST.0,
            (_, Link::Node) => Version::LATEST.0,
            (_, Link::Client) => Version::LATEST.0 | CLIENT_FLAG,
        }
    }

    fn layout(self) -> Layout {
        Layout::of(self.first_byte()).expect("every header has a layout")
    }
}

/// Verifies a datagram and decrypts it in place. Returns the body, which is garbage after a failure.
pub fn open<'a>(key: &LinkKey, datagram: &'a mut [u8]) -> Result<&'a mut [u8], BadSeal> {
    let layout = datagram.first().copied().and_then(Layout::of).ok_or(BadSeal)?;
    let parts = layout.split(datagram).ok_or(BadSeal)?;
    key.open(parts.nonce, parts.associated, parts.sealed, *parts.tag)?;
    Ok(body(datagram))
}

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
    fn of(first_byte: u8) -> Option<Self> {
        match first_byte {
            1 => Some(Self { nonce_at: 14, sealed_at: HEADER_BYTES }),
            2 => Some(Self { nonce_at: 10, sealed_at: 22 }),
            // One client sends few enough datagrams for a shorter nonce, which leaves more label.
            0x82 => Some(Self { nonce_at: 10, sealed_at: 20 }),
            _ => None,
        }
    }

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
