//! A kernel for simulations, in which the curve costs one modular multiplication and hides nothing.
//!
//! An `alpha` is the sender's scalar itself, and is also the shared secret. The node's public key goes
//! into the hop's keys, so a packet still opens only with the key that it was made for. The payload's
//! cipher is a plain mixing of words. All else is the portable kernel's.

use curve25519_dalek::Scalar;

use super::portable::PORTABLE;
use super::{Primitives, TwoProducts};
use crate::Format;
use crate::sphinx::hop_keys::{Agreement, HopKeys};
use crate::sphinx::lioness::Direction;
use crate::sphinx::xor_into;

/// Set in the last byte of an `alpha`. No real point's encoding has it.
const MARK: u8 = 0x80;

pub(super) struct StandIn;

fn to_alpha(scalar: Scalar) -> [u8; 32] {
    let mut alpha = scalar.to_bytes();
    alpha[31] |= MARK;
    alpha
}

fn to_scalar(mut bytes: [u8; 32]) -> Scalar {
    bytes[31] &= !MARK;
    Scalar::from_bytes_mod_order(bytes)
}

impl Primitives for StandIn {
    /// A sender's product with any real point is its `alpha`, and a node's with an `alpha` is that.
    fn multiply(&self, scalars: &[[u8; 32]], points: &mut [[u8; 32]]) {
        for (scalar, point) in scalars.iter().zip(points) {
            if point[31] & MARK == 0 {
                *point = to_alpha(to_scalar(*scalar));
            }
        }
    }

    fn agree(&self, scalars: &[[u8; 32]], points: &mut [[u8; 32]]) {
        PORTABLE.multiply(scalars, points);
    }

    fn two_products(&self) -> Box<dyn TwoProducts> {
        Box::new(Self)
    }

    fn expand(&self, format: Format, agreements: &[Agreement], keys: &mut [HopKeys]) {
        for (&[mut shared, alpha, node], keys) in agreements.iter().zip(keys) {
            xor_into(&mut shared, &node);
            PORTABLE.expand(format, &[[shared, alpha, node]], std::slice::from_mut(keys));
        }
    }

    fn mac(&self, keys: &[&HopKeys], routings: &[&[u8]], macs: &mut [[u8; 16]]) {
        PORTABLE.mac(keys, routings, macs);
    }

    fn header_streams(&self, keys: &[&HopKeys], blocks_each: usize, streams: &mut [[u8; 16]]) {
        PORTABLE.header_streams(keys, blocks_each, streams);
    }

    fn lioness(&self, direction: Direction, keys: &[&HopKeys], payloads: &mut [&mut [u8]]) {
        for (keys, payload) in keys.iter().zip(payloads) {
            let key = u128::from_le_bytes(keys.payload_seed);
            let (words, _) = payload.as_chunks_mut();
            match direction {
                Direction::Encrypt => {
                    chain(key as u64, words.iter_mut());
                    chain((key >> 64) as u64, words.iter_mut().rev());
                }
                Direction::Decrypt => {
                    unchain((key >> 64) as u64, words.iter_mut().rev());
                    unchain(key as u64, words.iter_mut());
                }
            }
        }
    }
}

/// Makes each word depend on the key and on all words before it. With a pass each way, a change
/// anywhere garbles the front of a payload, as it does under Lioness.
fn chain<'a>(key: u64, words: impl Iterator<Item = &'a mut [u8; 8]>) {
    words.fold(key, |state, word| {
        let sealed = u64::from_le_bytes(*word) ^ state;
        *word = sealed.to_le_bytes();
        absorb(state, sealed)
    });
}

fn unchain<'a>(key: u64, words: impl Iterator<Item = &'a mut [u8; 8]>) {
    words.fold(key, |state, word| {
        let sealed = u64::from_le_bytes(*word);
        *word = (sealed ^ state).to_le_bytes();
        absorb(state, sealed)
    });
}

fn absorb(state: u64, word: u64) -> u64 {
    (state.rotate_left(29) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

impl TwoProducts for StandIn {
    fn first(&mut self, scalars: &[[u8; 32]], points: &mut [[u8; 32]]) {
        self.multiply(scalars, points);
    }

    fn second(&mut self, _slots: &[usize], scalars: &[[u8; 32]], points: &mut [[u8; 32]]) {
        for (blinding, alpha) in scalars.iter().zip(points) {
            *alpha = to_alpha(to_scalar(*alpha) * to_scalar(*blinding));
        }
    }
}
