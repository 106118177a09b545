//! The two packet formats, written once over the batch operations of a kernel.

pub(crate) mod build;
pub(crate) mod format;
pub(crate) mod geometry;
pub(crate) mod hop_keys;
pub(crate) mod instruction;
pub(crate) mod lioness;
pub(crate) mod outcome;
mod path_secret;
pub(crate) mod payload;
pub(crate) mod reply;
pub(crate) mod streams;
pub(crate) mod unwrap;

/// XORs `mask` into `bytes`, as far as the shorter of them goes.
#[inline(always)]
pub(crate) fn xor_into(bytes: &mut [u8], mask: &[u8]) {
    for (byte, mask) in bytes.iter_mut().zip(mask) {
        *byte ^= mask;
    }
}
