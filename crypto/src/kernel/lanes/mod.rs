//! The kernel that works on many packets at once, written once for any [`Vector`] and [`Field`].

#![allow(clippy::needless_range_loop, reason = "a fixed count of lanes is what lets a loop unroll")]

/// Defines methods that are intrinsics on registers alone, for a module with a `detect`.
#[cfg(target_arch = "x86_64")]
macro_rules! intrinsics {
    ($(fn $name:ident($($parameters:tt)*) = $intrinsic:expr;)*) => {$(
        #[inline(always)]
        fn $name($($parameters)*) -> Self {
            // SAFETY: `detect` has found the features, and no memory is touched.
            Self(unsafe { $intrinsic })
        }
    )*};
}

mod aes_ctr;
#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
pub(super) mod avx2;
#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
pub(super) mod avx512;
mod blake2b;
mod chacha20;
mod comb;
mod curve;
mod edwards;
mod field;
mod floats;
mod fraction;
mod hmac;
mod ladder;
#[cfg(test)]
pub(super) mod plain;
mod radix51;
mod sha256;
#[cfg(test)]
mod tests;
mod transpose;
mod vector;

use arrayvec::ArrayVec;

use self::curve::{Combs, Curve};
use self::field::Field;
use self::hmac::{Hkdf, Hmac};
use self::vector::{MAX_LANES, Vector};
use super::{Primitives, TwoProducts};
use crate::Format;
use crate::sphinx::hop_keys::{
    Agreement, HopKeys, LONGEST_EXPANSION, PAYLOAD_INFO, PAYLOAD_KEY_BYTES, PAYLOAD_SALT,
};
use crate::sphinx::lioness::{Direction, LEFT_BYTES, Round, stream_key};

/// The words of a 4 by 4 state that ChaCha20 and BLAKE2b mix together, in order.
const COLUMNS_AND_DIAGONALS: [[usize; 4]; 8] = [
    [0, 4, 8, 12],
    [1, 5, 9, 13],
    [2, 6, 10, 14],
    [3, 7, 11, 15],
    [0, 5, 10, 15],
    [1, 6, 11, 12],
    [2, 7, 8, 13],
    [3, 4, 9, 14],
];

/// Up to one value for each lane.
type PerLane<T> = ArrayVec<T, MAX_LANES>;

struct Lanes<F: Field> {
    curve: Curve<F>,
    sphinx_keys: Hkdf<F::Vector>,
    kem_keys: Hkdf<F::Vector>,
    payload_keys: Hkdf<F::Vector>,
}

impl<F: Field> Lanes<F> {
    fn new() -> Self {
        let hop_keys =
            |format: Format| Hkdf::new(&[], format.expansion_info(), format.expansion_bytes());
        Self {
            curve: Curve::new(),
            sphinx_keys: hop_keys(Format::Sphinx),
            kem_keys: hop_keys(Format::Kem),
            payload_keys: Hkdf::new(PAYLOAD_SALT, PAYLOAD_INFO, PAYLOAD_KEY_BYTES),
        }
    }
}

impl<V: Vector, F: Field<Vector = V>> Primitives for Lanes<F> {
    fn lanes(&self) -> usize {
        V::LANES64
    }

    fn multiply(&self, scalars: &[[u8; 32]], points: &mut [[u8; 32]]) {
        self.curve.multiply(scalars, points);
    }

    fn two_products(&self) -> Box<dyn TwoProducts> {
        Box::new(Combs::<F>::new())
    }

    fn expand(&self, format: Format, agreements: &[Agreement], keys: &mut [HopKeys]) {
        let hkdf = match format {
            Format::Sphinx => &self.sphinx_keys,
            Format::Kem => &self.kem_keys,
        };
        for (agreements, keys) in agreements.chunks(V::LANES32).zip(keys.chunks_mut(V::LANES32)) {
            let inputs: PerLane<_> =
                agreements.iter().map(|each| format.expansion_input(each)).collect();
            let mut expanded = [[0; LONGEST_EXPANSION]; MAX_LANES];
            hkdf.xor_expansions(&inputs, &mut expanded[..inputs.len()]);
            for (keys, expanded) in keys.iter_mut().zip(&expanded) {
                keys.fill_from(format, expanded);
            }
        }
    }

    fn mac(&self, keys: &[&HopKeys], routings: &[&[u8]], macs: &mut [[u8; 16]]) {
        macs.fill([0; 16]);
        let inputs = keys.chunks(V::LANES32).zip(routings.chunks(V::LANES32));
        for ((keys, routings), macs) in inputs.zip(macs.chunks_mut(V::LANES32)) {
            let keys: PerLane<_> = keys.iter().map(|keys| &keys.mac[..]).collect();
            V::call(
                #[inline(always)]
                || Hmac::<V>::new(&keys).xor_tags(routings, macs),
            );
        }
    }

    fn header_streams(&self, keys: &[&HopKeys], blocks_each: usize, streams: &mut [[u8; 16]]) {
        for (keys, streams) in
            keys.chunks(V::LANES128).zip(streams.chunks_mut(V::LANES128 * blocks_each))
        {
            let mut lanes = aes_ctr::LaneBlocks::default();
            lanes.iter_mut().zip(keys).for_each(|(lane, keys)| *lane = keys.header);
            aes_ctr::write_streams::<V>(&lanes, blocks_each, streams);
        }
    }

    fn lioness(&self, direction: Direction, keys: &[&HopKeys], payloads: &mut [&mut [u8]]) {
        for (keys, payloads) in keys.chunks(V::LANES32).zip(payloads.chunks_mut(V::LANES32)) {
            let seeds: PerLane<_> = keys.iter().map(|keys| &keys.payload_seed[..]).collect();
            let mut keys = [[0; PAYLOAD_KEY_BYTES]; MAX_LANES];
            let keys = &mut keys[..seeds.len()];
            self.payload_keys.xor_expansions(&seeds, keys);
            for (keys, payloads) in keys.chunks(V::LANES64).zip(payloads.chunks_mut(V::LANES64)) {
                lioness::<V>(direction, keys, payloads);
            }
        }
    }
}

/// Runs Lioness on from one to `LANES64` payloads.
fn lioness<V: Vector>(
    direction: Direction,
    keys: &[[u8; PAYLOAD_KEY_BYTES]],
    payloads: &mut [&mut [u8]],
) {
    let mut lefts = PerLane::new();
    let mut rights = PerLane::new();
    for payload in payloads {
        let (left, right) = payload.split_at_mut(LEFT_BYTES);
        lefts.push(left);
        rights.push(right);
    }
    for round in direction.rounds() {
        let keys: PerLane<_> = keys.iter().map(|key| round.key(key)).collect();
        match round {
            Round::Hash(_) => blake2b::xor_hashes::<V>(&keys, &rights, &mut lefts),
            Round::Stream(_) => {
                for ((key, left), right) in keys.iter().zip(&lefts).zip(&mut rights) {
                    chacha20::xor_stream::<V>(&stream_key(key, left), right);
                }
            }
        }
    }
}
