//! The sealed datagram that carries a packet over one link.
//!
//! ```text
//! | version (1) | kind (1) | epoch (4) | sender (8) | nonce (12) | body | tag (16) |
//! ```

use loopmix_crypto::{BadSeal, Geometry, LinkKey, LinkSecret, SecureRng};

use crate::{Epoch, NodeId};

const VERSION: u8 = 1;
const NONCE_AT: usize = 14;
const TAG_BYTES: usize = 16;

/// The bytes in front of the body.
pub const HEADER_BYTES: usize = NONCE_AT + 12;

/// The bytes that sealing adds to a body.
pub const OVERHEAD: usize = HEADER_BYTES + TAG_BYTES;

/// The one size of all datagrams between nodes.
pub fn datagram_bytes(geometry: Geometry) -> usize {
    geometry.packet_bytes() + OVERHEAD
}

/// The part of a datagram between header and tag; empty if it is too short to have one.
pub fn body(datagram: &mut [u8]) -> &mut [u8] {
    split(datagram).map(|(_, body, _)| body).unwrap_or_default()
}

/// The key that seals what `from` sends to `to` in `epoch`, given the two ends' shared secret.
pub fn node_key(secret: &LinkSecret, epoch: Epoch, from: &NodeId, to: &NodeId) -> LinkKey {
    secret.key(&[b"loopmix node link 1", &epoch.0.to_be_bytes(), &from.0, &to.0])
}

/// The short name by which a datagram selects its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SenderId(pub u64);

impl SenderId {
    /// A node's: the first eight bytes of its identity, which a topology keeps unique.
    pub fn of(node: &NodeId) -> Self {
        let [a, b, c, d, e, f, g, h, ..] = node.0;
        Self(u64::from_be_bytes([a, b, c, d, e, f, g, h]))
    }
}

/// Which sort of link a datagram is on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// From a node to a node. The body is a Sphinx packet.
    Node = 1,
    /// From a client to its provider. The body is a Sphinx packet.
    UserPacket = 2,
    /// From a client to its provider. The body is a [`Pull`](crate::user::Pull).
    Pull = 3,
    /// From a provider to a client. The body is an [`Answer`](crate::user::Answer).
    Answer = 4,
}

/// The clear part of a datagram. It is authenticated, but only once the datagram is opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Header {
    /// The sort of link.
    pub kind: Kind,
    /// The epoch of the link key, and of the Sphinx keys.
    pub epoch: Epoch,
    /// Who claims to have sealed it.
    pub sender: SenderId,
}

impl Header {
    /// Assembles a header.
    pub fn new(kind: Kind, epoch: Epoch, sender: SenderId) -> Self {
        Self { kind, epoch, sender }
    }

    /// Reads a datagram's header. `None` is a short datagram, or an unknown version or kind.
    pub fn parse(datagram: &[u8]) -> Option<Self> {
        let (&[version, kind], rest) = datagram.split_first_chunk()?;
        let (epoch, rest) = rest.split_first_chunk()?;
        let sender = SenderId(u64::from_be_bytes(*rest.first_chunk()?));
        let kind = match (version, kind) {
            (VERSION, 1) => Kind::Node,
            (VERSION, 2) => Kind::UserPacket,
            (VERSION, 3) => Kind::Pull,
            (VERSION, 4) => Kind::Answer,
            _ => return None,
        };
        Some(Self { kind, epoch: Epoch(u32::from_be_bytes(*epoch)), sender })
    }

    /// Writes this header and encrypts the [`body`] in place.
    ///
    /// The nonce is random: a counter would tell the sender's cores apart, or have to be shared.
    ///
    /// # Panics
    /// If `datagram` is shorter than [`OVERHEAD`].
    pub fn seal(self, key: &LinkKey, rng: &mut SecureRng, datagram: &mut [u8]) {
        let (header, body, tag) = split(datagram).expect("room for header and tag");
        header[..2].copy_from_slice(&[VERSION, self.kind as u8]);
        header[2..6].copy_from_slice(&self.epoch.0.to_be_bytes());
        header[6..NONCE_AT].copy_from_slice(&self.sender.0.to_be_bytes());
        rng.fill_bytes(&mut header[NONCE_AT..]);
        *tag = key.seal(nonce(header), &header[..NONCE_AT], body);
    }
}

/// Verifies a datagram and decrypts its body in place. After a failure the body is garbage.
pub fn open<'a>(key: &LinkKey, datagram: &'a mut [u8]) -> Result<&'a mut [u8], BadSeal> {
    let (header, body, tag) = split(datagram).ok_or(BadSeal)?;
    key.open(nonce(header), &header[..NONCE_AT], body, *tag)?;
    Ok(body)
}

type Parts<'a> = (&'a mut [u8; HEADER_BYTES], &'a mut [u8], &'a mut [u8; TAG_BYTES]);

fn split(datagram: &mut [u8]) -> Option<Parts<'_>> {
    let (header, rest) = datagram.split_first_chunk_mut()?;
    let (body, tag) = rest.split_last_chunk_mut()?;
    Some((header, body, tag))
}

fn nonce(header: &[u8; HEADER_BYTES]) -> [u8; 12] {
    std::array::from_fn(|i| header[NONCE_AT + i])
}
