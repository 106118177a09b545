//! The order and keys of the four rounds of Lioness, the payload's wide-block cipher.

use super::hop_keys::PAYLOAD_KEY_BYTES;
use super::instruction::field;
use super::xor_into;

/// The size of a payload's left half. The right half is all the rest.
pub(crate) const LEFT_BYTES: usize = 32;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Direction {
    Encrypt,
    Decrypt,
}

/// A round, with the offset of its key in the payload key.
#[derive(Clone, Copy)]
pub(crate) enum Round {
    /// XORs into the right half a ChaCha20 stream keyed by the left.
    Stream(usize),
    /// XORs into the left half a keyed BLAKE2b hash of the right.
    Hash(usize),
}

impl Direction {
    pub(crate) fn rounds(self) -> [Round; 4] {
        let mut rounds = [Round::Stream(0), Round::Hash(32), Round::Stream(96), Round::Hash(128)];
        if let Self::Decrypt = self {
            rounds.reverse();
        }
        rounds
    }
}

impl Round {
    pub(crate) fn key(self, payload_key: &[u8; PAYLOAD_KEY_BYTES]) -> &[u8] {
        match self {
            Self::Stream(offset) => &payload_key[offset..][..32],
            Self::Hash(offset) => &payload_key[offset..][..64],
        }
    }
}

/// The ChaCha20 key of a stream round.
#[inline]
pub(crate) fn stream_key(round_key: &[u8], left: &[u8]) -> [u8; 32] {
    let mut key = field(round_key, 0..32);
    xor_into(&mut key, &left[..LEFT_BYTES]);
    key
}
