//! Splits a message into fragments of one packet each, and encodes and encrypts them.
//!
//! ```text
//! | version (1) | message id (16) | index (2) | count (2) | length (2) | data | zeros |
//! ```
//!
//! All of this is encrypted, at full length and under a fresh key. So the recipient's provider
//! cannot tell which fragments belong together, how long a message is, or a message from a loop.

use loopmix_crypto::{Geometry, PublicKey, SecretKey, SecureRng};

use super::cipher;

const VERSION: u8 = 1;
const HEADER_BYTES: usize = 23;
const INFO: &[u8] = b"loopmix fragment 1";

/// The limit on a message together with its reply blocks.
pub(crate) const MAX_CONTENT_BYTES: usize = 1 << 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Fragment {
    /// Random, and known only to sender and recipient, so nobody else can add to a message.
    pub(crate) message: [u8; 16],
    pub(crate) index: u16,
    /// Zero marks a loop, whose id is in `message`.
    pub(crate) count: u16,
    pub(crate) data: Vec<u8>,
}

/// The size of every fragment before encryption. Replies use it too, to keep things simple.
pub(crate) fn plain_bytes(geometry: Geometry) -> usize {
    geometry.message_bytes().saturating_sub(cipher::OVERHEAD)
}

/// The content that one fragment can carry.
pub(crate) fn capacity(geometry: Geometry) -> usize {
    plain_bytes(geometry).saturating_sub(HEADER_BYTES).max(1)
}

/// Cuts up `content`, which must be neither empty nor above [`MAX_CONTENT_BYTES`].
pub(crate) fn split(message: [u8; 16], content: &[u8], geometry: Geometry) -> Vec<Fragment> {
    let pieces = content.chunks(capacity(geometry));
    let count = pieces.len() as u16;
    (0..)
        .zip(pieces)
        .map(|(index, data)| Fragment { message, index, count, data: data.into() })
        .collect()
}

impl Fragment {
    pub(crate) fn of_loop(id: [u8; 16]) -> Self {
        Self { message: id, index: 0, count: 0, data: Vec::new() }
    }

    pub(crate) fn is_loop(&self) -> bool {
        self.count == 0
    }

    pub(crate) fn encode(&self, geometry: Geometry) -> Vec<u8> {
        let numbers = [self.index, self.count, self.data.len() as u16].map(u16::to_be_bytes);
        let mut plain =
            [&[VERSION][..], &self.message, numbers.as_flattened(), &self.data].concat();
        plain.resize(plain_bytes(geometry), 0);
        plain
    }

    pub(crate) fn decode(plain: &[u8]) -> Option<Self> {
        let (&message, rest) = plain.strip_prefix(&[VERSION])?.split_first_chunk()?;
        let (numbers, room) = rest.split_first_chunk::<6>()?;
        let [index, count, length] =
            [0, 2, 4].map(|at| u16::from_be_bytes([numbers[at], numbers[at + 1]]));
        let too_long = usize::from(count.saturating_sub(1)) * room.len() >= MAX_CONTENT_BYTES;
        if index >= count.max(1) || too_long {
            return None;
        }
        Some(Self { message, index, count, data: room.get(..length.into())?.into() })
    }

    /// Encrypts the fragment for `to`. The result is the message of one Sphinx packet.
    pub(crate) fn seal(
        &self,
        to: &PublicKey,
        geometry: Geometry,
        rng: &mut SecureRng,
    ) -> Option<Vec<u8>> {
        cipher::seal(None, to, INFO, &self.encode(geometry), rng)
    }

    pub(crate) fn open(ours: &SecretKey, sealed: &[u8]) -> Option<Self> {
        Self::decode(&cipher::open(None, ours, INFO, sealed)?)
    }
}
