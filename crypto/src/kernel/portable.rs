//! The kernel for any CPU: one packet at a time, through well-known libraries. It is also the
//! reference that the lane kernels are held to.

use std::sync::LazyLock;

use aes::Aes128Enc;
use blake2::Blake2bMac;
use blake2::digest::consts::U32;
use blake2::digest::{KeyInit, Mac};
use chacha20::ChaCha20;
use chacha20::cipher::{KeyIvInit, StreamCipher};
use ctr::Ctr64BE;
use curve25519_dalek::constants::X25519_BASEPOINT;
use curve25519_dalek::{MontgomeryPoint, Scalar};
use ring::hkdf::{HKDF_SHA256, KeyType, Salt};
use ring::hmac;

use super::{Primitives, TwoProducts};
use crate::Format;
use crate::sphinx::hop_keys::{
    Agreement, HopKeys, LONGEST_EXPANSION, PAYLOAD_INFO, PAYLOAD_KEY_BYTES, PAYLOAD_SALT,
};
use crate::sphinx::instruction::field;
use crate::sphinx::lioness::{Direction, LEFT_BYTES, Round, stream_key};
use crate::sphinx::xor_into;

pub(super) struct Portable {
    empty_salt: Salt,
    payload_salt: Salt,
}

pub(super) static PORTABLE: LazyLock<Portable> = LazyLock::new(|| Portable {
    empty_salt: Salt::new(HKDF_SHA256, &[]),
    payload_salt: Salt::new(HKDF_SHA256, PAYLOAD_SALT),
});

impl Primitives for Portable {
    fn multiply(&self, scalars: &[[u8; 32]], points: &mut [[u8; 32]]) {
        for (scalar, point) in scalars.iter().zip(points) {
            let product = if *point == X25519_BASEPOINT.0 {
                // A table makes this case three times as fast.
                let mut scalar = *scalar;
                scalar[31] &= 0x7f;
                MontgomeryPoint::mul_base(&Scalar::from_bytes_mod_order(scalar))
            } else {
                let bits = (0..255).rev().map(|bit| scalar[bit / 8] >> (bit % 8) & 1 == 1);
                MontgomeryPoint(*point).mul_bits_be(bits)
            };
            *point = product.0;
        }
    }

    fn two_products(&self) -> Box<dyn TwoProducts> {
        Box::new(TwoLadders)
    }

    fn expand(&self, format: Format, agreements: &[Agreement], keys: &mut [HopKeys]) {
        let mut expanded = [0; LONGEST_EXPANSION];
        for (agreement, keys) in agreements.iter().zip(keys) {
            let input = format.expansion_input(agreement);
            let output = &mut expanded[..format.expansion_bytes()];
            hkdf(&self.empty_salt, input, format.expansion_info(), output);
            keys.fill_from(format, &expanded);
        }
    }

    fn mac(&self, keys: &[&HopKeys], routings: &[&[u8]], macs: &mut [[u8; 16]]) {
        for ((keys, routing), mac) in keys.iter().zip(routings).zip(macs) {
            let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &keys.mac), routing);
            *mac = field(tag.as_ref(), 0..16);
        }
    }

    fn header_streams(&self, keys: &[&HopKeys], blocks_each: usize, streams: &mut [[u8; 16]]) {
        for (keys, stream) in keys.iter().zip(streams.chunks_mut(blocks_each)) {
            Ctr64BE::<Aes128Enc>::new((&keys.header).into(), &[0; 16].into())
                .write_keystream(stream.as_flattened_mut());
        }
    }

    fn lioness(&self, direction: Direction, keys: &[&HopKeys], payloads: &mut [&mut [u8]]) {
        let mut key = [0; PAYLOAD_KEY_BYTES];
        for (keys, payload) in keys.iter().zip(payloads) {
            hkdf(&self.payload_salt, &keys.payload_seed, PAYLOAD_INFO, &mut key);
            let (left, right) = payload.split_at_mut(LEFT_BYTES);
            for round in direction.rounds() {
                match round {
                    Round::Stream(_) => stream_round(round.key(&key), left, right),
                    Round::Hash(_) => hash_round(round.key(&key), left, right),
                }
            }
        }
    }
}

struct TwoLadders;

impl TwoProducts for TwoLadders {
    fn first(&mut self, scalars: &[[u8; 32]], points: &mut [[u8; 32]]) {
        PORTABLE.multiply(scalars, points);
    }

    fn second(&mut self, _slots: &[usize], scalars: &[[u8; 32]], points: &mut [[u8; 32]]) {
        PORTABLE.multiply(scalars, points);
    }
}

fn stream_round(key: &[u8], left: &[u8], right: &mut [u8]) {
    ChaCha20::new(&stream_key(key, left).into(), &[0; 12].into()).apply_keystream(right);
}

fn hash_round(key: &[u8], left: &mut [u8], right: &[u8]) {
    let hash = Blake2bMac::<U32>::new_from_slice(key).expect("BLAKE2b takes a 64-byte key");
    xor_into(left, &hash.chain_update(right).finalize().into_bytes());
}

fn hkdf(salt: &Salt, secret: &[u8], info: &[u8], output: &mut [u8]) {
    struct Length(usize);

    impl KeyType for Length {
        fn len(&self) -> usize {
            self.0
        }
    }

    salt.extract(secret)
        .expand(&[info], Length(output.len()))
        .and_then(|expansion| expansion.fill(output))
        .expect("the format's keys are far below HKDF's limit");
}
