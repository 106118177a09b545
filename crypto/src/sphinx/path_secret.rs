//! The sender's secret scalar, as it changes along a path.

use curve25519_dalek::Scalar;
use curve25519_dalek::scalar::clamp_integer;

use crate::SecureRng;

/// The sender's secret times the blinding scalars of the hops so far, so that each hop costs one
/// curve multiplication and not one for every hop before it.
///
/// What is kept is an eighth of that product, modulo the order of the prime subgroup. Putting the
/// eight back clears a key's low-order part, exactly as a chain of X25519 calls would.
pub(super) struct PathSecret(Scalar);

impl PathSecret {
    pub(super) fn generate(rng: &mut SecureRng) -> Self {
        let mut wide = [0; 64];
        rng.fill_bytes(&mut wide);
        Self(Scalar::from_bytes_mod_order_wide(&wide))
    }

    pub(super) fn blind(&mut self, blinding: [u8; 32]) {
        self.0 *= Scalar::from_bytes_mod_order(clamp_integer(blinding));
    }

    /// The product, for a kernel to multiply by. Kernels ignore bit 255, which is set once in
    /// 2^127 times; such a packet fails its MAC.
    pub(super) fn scalar(&self) -> [u8; 32] {
        let mut carry = 0;
        self.0.to_bytes().map(|byte| byte << 3 | std::mem::replace(&mut carry, byte >> 5))
    }
}
