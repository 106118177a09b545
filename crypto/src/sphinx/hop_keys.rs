//! The keys that one hop derives from its shared secret.

/// HKDF info for expanding a shared secret. The salt is empty.
pub(crate) const EXPANSION_INFO: &[u8] =
    b"Dwste mou enan moxlo arketa makru kai ena upomoxlio gia na ton topothetisw kai tha kinisw thn gh.";
/// How far a shared secret is expanded.
pub(crate) const EXPANSION_BYTES: usize = 288;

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
    pub(crate) blinding: [u8; 32],
    pub(crate) replay_tag: [u8; 32],
}

impl HopKeys {
    #[inline(always)]
    pub(crate) fn fill_from(&mut self, expanded: &[u8; EXPANSION_BYTES]) {
        self.header.copy_from_slice(&expanded[..16]);
        self.mac.copy_from_slice(&expanded[16..32]);
        self.payload_seed.copy_from_slice(&expanded[32..48]);
        self.blinding.copy_from_slice(&expanded[224..256]);
        self.replay_tag.copy_from_slice(&expanded[256..]);
    }
}
