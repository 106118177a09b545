//! A kernel for simulations, in which the curve costs one modular multiplication and hides nothing.
//!
//! An `alpha` is the sender's scalar itself, and is also the shared secret. The node's public key goes
//! into the hop's keys, so a packet still opens only with the key that it was made for. All else is
//! the portable kernel's.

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
        PORTABLE.lioness(direction, keys, payloads);
    }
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
