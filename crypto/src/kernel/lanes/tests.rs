//! Checks of a vector type's operations and field arithmetic, for every type to run.

use std::array::from_fn;

use num_bigint::BigUint;
use rand::RngExt;

use super::field::{Field, invert};
use super::hmac::Hmac;
use super::plain::Plain;
use super::radix51::{Loose, Radix51};
use super::vector::{Ifma, Vector};
use crate::SecureRng;
use crate::tests::seeded;

/// The largest limbs that the types allow.
const TIGHT_LIMIT: u64 = (1 << 52) - 1;
const LOOSE_LIMIT: u64 = (300 << 52) - 1;

fn bytes_of<V: Vector>(vector: V) -> [u8; 64] {
    let mut bytes = [0; 64];
    vector.store(&mut bytes);
    bytes
}

fn lane<V: Vector>(vector: V, lane: usize) -> u64 {
    u64::from_le_bytes(bytes_of(vector).as_chunks().0[lane])
}

/// The result of every operation on the same operands.
fn results<V: Ifma>(operands: &[[u8; 64]; 3], bits: u32) -> Vec<[u8; 64]> {
    let [a, b, c] = operands.each_ref().map(|bytes| V::load(bytes));
    let (word, partial) = (lane(a, 0), bits as usize);
    let mut stored = operands[1];
    a.store_partial(&mut stored[..partial]);
    let vectors = [
        vec![V::load(&stored), V::load_partial(&operands[0][..partial])],
        vec![V::splat32(word as u32), V::splat64(word), V::splat128(operands[0].as_chunks().0[0])],
        vec![a.and(b), a.or(b), a.xor(b), a.xor3(b, c), a.choose(b, c), a.majority(b, c)],
        vec![a.add32(b), a.shr32(bits % 32), a.rotr32(bits % 32)],
        vec![a.add64(b), a.sub64(b), a.shl64(bits), a.shr64(bits), a.rotr64(bits)],
        [a.zip32(b), a.zip64(b)].concat(),
        vec![a.shuffle_bytes(b), a.aes_round(b), a.aes_last_round(b)],
        vec![a.shr64(1).madd_low(b.shr64(12), c.shr64(12)), a.shr64(20).mul64(b.shr64(44))],
        vec![a.shr64(1).madd_high(b.shr64(12), c.shr64(12))],
    ];
    vectors.concat().into_iter().map(bytes_of).collect()
}

/// Holds a 512-bit vector type to the plain one, operation by operation.
#[cfg_attr(not(target_arch = "x86_64"), allow(dead_code))]
pub(super) fn check_operations<V: Ifma>() {
    let rng = &mut seeded(20);
    for bits in 0..64 {
        let operands = rng.random();
        let (ours, plain) = (results::<V>(&operands, bits), results::<Plain<8>>(&operands, bits));
        for (number, (ours, plain)) in ours.iter().zip(plain).enumerate() {
            assert_eq!(*ours, plain, "operation {number}");
        }
    }
}

/// Limbs up to `limit`: all at the limit in one lane, all zero in another, and near the edges elsewhere.
fn edgy_limbs<V: Vector>(rng: &mut SecureRng, limit: u64) -> [V; 5] {
    let (full, empty) = (rng.random_range(0..V::LANES64), rng.random_range(0..V::LANES64));
    let edges = [0, 1, (1 << 51) - 20, (1 << 51) - 19, (1 << 51) - 1, 1 << 51, limit - 1, limit];
    from_fn(|_| {
        let mut lanes: [u64; 8] =
            from_fn(|_| match edges.get(rng.random_range(0..edges.len() + 2)) {
                Some(&edge) => edge,
                None => rng.random_range(0..=limit),
            });
        (lanes[empty], lanes[full]) = (0, limit);
        V::load(lanes.map(u64::to_le_bytes).as_flattened())
    })
}

fn value<V: Vector>(digits: &[V], digit_bits: usize, at: usize) -> BigUint {
    digits.iter().rev().fold(BigUint::ZERO, |high, &digit| (high << digit_bits) + lane(digit, at))
}

fn prime() -> BigUint {
    (BigUint::from(1u8) << 255) - 19u8
}

/// Holds the field arithmetic to a bignum, and its results to their types' bounds.
pub(super) fn check_field<V: Ifma>() {
    let (rng, p) = (&mut seeded(21), &prime());
    for _ in 0..300 {
        let [a, b] = from_fn(|_| Radix51(edgy_limbs::<V>(rng, TIGHT_LIMIT)));
        let [c, d] = from_fn(|_| Loose(edgy_limbs::<V>(rng, LOOSE_LIMIT)));
        let factor = (1 << 17) - 1;
        for at in 0..V::LANES64 {
            let [x, y, z, w] = &[a.0, b.0, c.0, d.0].map(|limbs| value(&limbs, 51, at));
            let cases = [
                ("mul", a.mul(&b).0, x * y, LOOSE_LIMIT),
                ("square", a.square().0, x * x, LOOSE_LIMIT),
                ("scale_add", a.scale_add(factor, &b).0, x * factor + y, LOOSE_LIMIT),
                ("carry", Radix51::carry(&c).0, z.clone(), TIGHT_LIMIT),
                ("sum", Radix51::sum(&c, &d).0, z + w, TIGHT_LIMIT),
                ("difference", Radix51::difference(&c, &d).0, z + p - w % p, TIGHT_LIMIT),
            ];
            for (name, limbs, expected, limit) in cases {
                assert_eq!(value(&limbs, 51, at) % p, expected % p, "{name}");
                assert!(limbs.iter().all(|&limb| lane(limb, at) <= limit), "{name}");
            }
            assert_eq!(value(&a.to_words(), 64, at), x % p);
        }
    }

    let a = Radix51(edgy_limbs::<V>(rng, TIGHT_LIMIT));
    for at in 0..V::LANES64 {
        let expected = value(&a.0, 51, at).modpow(&(p - 2u8), p);
        assert_eq!(value(&invert(&a).to_words(), 64, at), expected);
    }
    check_values_around_multiples_of_p::<V>();
}

fn check_values_around_multiples_of_p<V: Ifma>() {
    let p = &prime();
    for multiple in [1, 2] {
        for offset in 0..39 {
            let mut limbs = [multiple * ((1 << 51) - 1); 5];
            limbs[0] -= offset;
            let element = Radix51(limbs.map(V::splat64));
            let expected = value(&element.0, 51, 0) % p;
            assert_eq!(value(&element.to_words(), 64, 0), expected);
            let mask = if expected == BigUint::ZERO { 0 } else { u64::MAX };
            assert_eq!(lane(element.nonzero_mask(), 0), mask);
        }
    }
}

#[test]
fn field_arithmetic_holds_at_its_limb_bounds() {
    check_field::<Plain<8>>();
}

#[test]
fn hmac_gives_the_second_vector_of_rfc_4231() {
    let mut tags = [[0; 32]];
    Hmac::<Plain<8>>::new(&[b"Jefe"]).xor_tags(&[b"what do ya want for nothing?"], &mut tags);
    let expected = "5bdcc146bf60754e6a042426089575c75a003f089d2739839dec58b964ec3843";
    assert_eq!(hex::encode(tags[0]), expected);
}

#[test]
fn chacha20_gives_the_first_vectors_of_rfc_8439() {
    let mut stream = [0; 80];
    super::chacha20::xor_stream::<Plain<8>>(&[0; 32], &mut stream);
    assert_eq!(hex::encode(&stream[..16]), "76b8e0ada0f13d90405d6ae55386bd28");
    assert_eq!(hex::encode(&stream[64..]), "9f07e7be5551387a98ba977c732d080d");
}
