//! X25519 keys.

use std::fmt;

use curve25519_dalek::MontgomeryPoint;
use curve25519_dalek::constants::X25519_LOW_ORDER_POINTS;
use subtle::ConstantTimeEq;
use zeroize::{ZeroizeOnDrop, Zeroizing};

use crate::SecureRng;

/// An X25519 secret. It is wiped when dropped, and never printed.
#[derive(Clone, ZeroizeOnDrop)]
pub struct SecretKey {
    secret: [u8; 32],
    /// Kept, since `kem` needs it for every batch.
    #[zeroize(skip)]
    public: PublicKey,
}

impl SecretKey {
    /// Draws a new key.
    pub fn generate(rng: &mut SecureRng) -> Self {
        let mut secret = Zeroizing::new([0; 32]);
        rng.fill_bytes(&mut *secret);
        Self::from_bytes(*secret)
    }

    /// Takes any 32 bytes as a key. They are clamped at each use, as RFC 7748 has it.
    pub fn from_bytes(bytes: [u8; 32]) -> Self {
        Self { secret: bytes, public: PublicKey(MontgomeryPoint::mul_base_clamped(bytes).0) }
    }

    /// The secret itself, for storing it.
    pub fn expose(&self) -> &[u8; 32] {
        &self.secret
    }

    /// The matching public key.
    pub fn public(&self) -> PublicKey {
        self.public
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SecretKey(hidden)")
    }
}

/// An X25519 public key.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct PublicKey([u8; 32]);

impl PublicKey {
    /// Takes any 32 bytes as a key; see [`PublicKey::is_weak`].
    pub const fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    /// The key's encoding.
    pub const fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }

    /// Whether this is a point of low order, with which every shared secret is zero.
    pub fn is_weak(&self) -> bool {
        // X25519 ignores the top bit, and the list has every encoding without it.
        let mut u = self.0;
        u[31] &= 0x7f;
        X25519_LOW_ORDER_POINTS.iter().any(|point| point.0 == u)
    }
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("PublicKey(")?;
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))?;
        f.write_str(")")
    }
}

/// Whether a shared secret is all zeros, in constant time.
pub(crate) fn is_zero(shared: &[u8; 32]) -> bool {
    shared.iter().fold(0, |bits, byte| bits | byte).ct_eq(&0).into()
}
