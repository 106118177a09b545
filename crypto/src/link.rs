//! Sealing datagrams between two parties who know each other's link keys.

use std::fmt;

use curve25519_dalek::MontgomeryPoint;
use curve25519_dalek::scalar::clamp_integer;
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use ring::hkdf::{HKDF_SHA256, Salt};
use zeroize::ZeroizeOnDrop;

use crate::keys::is_zero;
use crate::wipe::wiping_stack;
use crate::{Batch, Kernel, MAX_BATCH, PublicKey, SecretKey};

/// The other party's public key has low order, so anyone could compute the shared secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the public key is a point of low order; its owner must generate a new one")]
pub struct WeakKey;

/// A datagram was altered, or sealed under another key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the seal does not match: the data was altered, or sealed under another key")]
pub struct BadSeal;

/// The X25519 secret of a pair, from which any number of [`LinkKey`]s come cheaply.
#[derive(Clone, ZeroizeOnDrop)]
pub struct LinkSecret([u8; 32]);

impl LinkSecret {
    /// Computes the secret that both parties share.
    pub fn agree(ours: &SecretKey, theirs: &PublicKey) -> Result<Self, WeakKey> {
        let secret = Self(MontgomeryPoint(*theirs.as_bytes()).mul_clamped(*ours.expose()).0);
        if is_zero(&secret.0) { Err(WeakKey) } else { Ok(secret) }
    }

    /// Does [`agree`](Self::agree) with each of `theirs`, in the lanes of `kernel` and without
    /// allocating. `each` gets the results in order.
    pub fn agree_with_all(
        kernel: Kernel,
        ours: &SecretKey,
        theirs: &[PublicKey],
        mut each: impl FnMut(Result<Self, WeakKey>),
    ) {
        for theirs in theirs.chunks(MAX_BATCH) {
            wiping_stack(|| {
                let scalars: Batch<_> =
                    theirs.iter().map(|_| clamp_integer(*ours.expose())).collect();
                let mut points: Batch<_> = theirs.iter().map(|key| *key.as_bytes()).collect();
                kernel.primitives().agree(&scalars, &mut points);
                for shared in &points {
                    each(if is_zero(shared) { Err(WeakKey) } else { Ok(Self(*shared)) });
                }
            });
        }
    }

    /// The key for one purpose: HKDF-SHA256 with an empty salt, and as info the parts of `context`
    /// joined with nothing between them. Give the parts fixed lengths, so no two contexts join alike.
    pub fn key(&self, context: &[&[u8]]) -> LinkKey {
        self.compact_key(context).expand()
    }

    /// The same key, in the form that takes least memory.
    pub fn compact_key(&self, context: &[&[u8]]) -> CompactKey {
        let mut key = CompactKey([0; 32]);
        Salt::new(HKDF_SHA256, &[])
            .extract(&self.0)
            .expand(context, &AES_256_GCM)
            .and_then(|output| output.fill(&mut key.0))
            .expect("HKDF yields 32 bytes");
        key
    }
}

/// A [`LinkKey`] without its round keys and tables, which take half a kilobyte.
#[derive(ZeroizeOnDrop)]
pub struct CompactKey([u8; 32]);

impl CompactKey {
    /// Takes what [`expose`](Self::expose) has given.
    pub fn from_bytes(key: &[u8; 32]) -> Self {
        Self(*key)
    }

    /// The secret bytes, for saving.
    pub fn expose(&self) -> &[u8; 32] {
        &self.0
    }

    /// Makes it ready for use.
    pub fn expand(&self) -> LinkKey {
        LinkKey(cipher(&self.0))
    }
}

/// An AES-256-GCM key for one direction of a link. It is overwritten when dropped.
pub struct LinkKey(LessSafeKey);

impl LinkKey {
    /// Takes 32 secret, random bytes as the key.
    pub fn from_bytes(key: &[u8; 32]) -> Self {
        Self(cipher(key))
    }

    /// [`LinkSecret::agree`] and [`LinkSecret::key`] in one step.
    pub fn derive(
        ours: &SecretKey,
        theirs: &PublicKey,
        context: &[&[u8]],
    ) -> Result<Self, WeakKey> {
        Ok(LinkSecret::agree(ours, theirs)?.key(context))
    }

    /// Encrypts `body` in place, and returns the tag that covers it and `header`.
    /// A nonce must never be used twice with one key.
    ///
    /// # Panics
    ///
    /// If `body` exceeds GCM's limit of 64 GiB.
    pub fn seal(&self, nonce: [u8; 12], header: &[u8], body: &mut [u8]) -> [u8; 16] {
        let nonce = Nonce::assume_unique_for_key(nonce);
        let tag = self.0.seal_in_place_separate_tag(nonce, Aad::from(header), body);
        tag.expect("the body is under 64 GiB").as_ref().try_into().expect("a GCM tag is 16 bytes")
    }

    /// Checks `tag` and decrypts `body` in place. After a failure `body` holds nothing of use.
    pub fn open(
        &self,
        nonce: [u8; 12],
        header: &[u8],
        body: &mut [u8],
        tag: [u8; 16],
    ) -> Result<(), BadSeal> {
        let nonce = Nonce::assume_unique_for_key(nonce);
        let opened =
            self.0.open_in_place_separate_tag(nonce, Aad::from(header), tag.into(), body, 0..);
        opened.map(drop).map_err(|_| BadSeal)
    }
}

fn cipher(key: &[u8; 32]) -> LessSafeKey {
    LessSafeKey::new(UnboundKey::new(&AES_256_GCM, key).expect("an AES-256 key is 32 bytes"))
}

impl Drop for LinkKey {
    fn drop(&mut self) {
        // ring does not wipe its keys, but keeps them inline, so another key covers this one.
        self.0 = cipher(&[0; 32]);
        zeroize::optimization_barrier(&self.0);
    }
}

impl fmt::Debug for LinkSecret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("LinkSecret(hidden)")
    }
}

impl fmt::Debug for CompactKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("CompactKey(hidden)")
    }
}

impl fmt::Debug for LinkKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("LinkKey(hidden)")
    }
}
