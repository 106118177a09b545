//! The keys that one hop derives from its shared secret.

use super::format::Format;

/// The most that any format [expands](Format::expansion_bytes) a shared secret to.
pub(crate) const LONGEST_EXPANSION: usize = Format::Sphinx.expansion_bytes();

/// HKDF salt for expanding a payload seed.
pub(crate) const PAYLOAD_SALT: &[u8] = b"sphinx-payload-key-V01-CS01-HKDF:SHA256-SALT";
/// HKDF info for expanding a payload seed.
pub(crate) const PAYLOAD_INFO: &[u8] = b"sphinx-payload-key-V01-CS01-HKDF:SHA256-INFO";
/// The size of a Lioness key: two halves, each a stream key and a hash key.
pub(crate) const PAYLOAD_KEY_BYTES: usize = 192;

/// The parts of an expanded shared secret that are in use. Whoever holds one wipes it.
#[derive(Clone, Copy, Default)]
#[cfg_attr(test, derive(Debug, PartialEq))]
pub(crate) struct HopKeys {
    pub(crate) header: [u8; 16],
    pub(crate) mac: [u8; 16],
    pub(crate) payload_seed: [u8; 16],
    /// Only Sphinx has one.
    pub(crate) blinding: [u8; 32],
    pub(crate) replay_tag: [u8; 32],
}

impl HopKeys {
    #[inline(always)]
    pub(crate) fn fill_from(&mut self, format: Format, expanded: &[u8; LONGEST_EXPANSION]) {
        self.header.copy_from_slice(&expanded[..16]);
        self.mac.copy_from_slice(&expanded[16..32]);
        self.payload_seed.copy_from_slice(&expanded[32..48]);
        match format {
            Format::Sphinx => {
                self.blinding.copy_from_slice(&expanded[224..256]);
                self.replay_tag.copy_from_slice(&expanded[256..]);
            }
            Format::Kem => self.replay_tag.copy_from_slice(&expanded[48..80]),
        }
    }
}

/// What a hop and the sender know after their key agreement: the shared secret, `alpha` as it is in
/// the packet, and the node's public key.
pub(crate) type Agreement = [[u8; 32]; 3];

impl Format {
    /// The input of the HKDF that gives a hop's keys. Its salt is empty. `kem` hashes `alpha` in, so
    /// that any other encoding of that point fails the MAC.
    #[inline(always)]
    pub(crate) fn expansion_input(self, agreement: &Agreement) -> &[u8] {
        match self {
            Self::Sphinx => &agreement[0],
            Self::Kem => agreement.as_flattened(),
        }
    }

    pub(crate) const fn expansion_info(self) -> &'static [u8] {
        match self {
            Self::Sphinx => {
                b"Dwste mou enan moxlo arketa makru kai ena upomoxlio gia na ton topothetisw kai tha kinisw thn gh."
            }
            Self::Kem => b"loopmix kem 1",
        }
    }

    pub(crate) const fn expansion_bytes(self) -> usize {
        match self {
            Self::Sphinx => 288,
            Self::Kem => 80,
        }
    }
}
