//! Checks of a vector type's operations and field arithmetic, for every type to run.

use std::array::from_fn;
use std::ops::RangeInclusive;

use num_bigint::{BigInt, BigUint};
use rand::RngExt;

use super::field::{Field, invert, root_powers};
use super::floats::Floats;
use super::hmac::Hmac;
use super::plain::Plain;
use super::radix51::{Loose, Radix51};
use super::vector::{Fma, Ifma, Vector};
use crate::SecureRng;
use crate::tests::seeded;

const UNIT: i64 = 1 << 51;

type Operands = [[u8; 64]; 3];

fn bytes_of<V: Vector>(vector: V) -> [u8; 64] {
    let mut bytes = [0; 64];
    vector.store(&mut bytes);
    bytes
}

/// The result of every operation on the same operands.
fn results<V: Vector>(
    operands: &Operands,
    bits: u32,
    products: fn([V; 3]) -> Vec<V>,
) -> Vec<[u8; 64]> {
    let [a, b, c] = operands.each_ref().map(|bytes| V::load(bytes));
    let word = a.lane64(0);
    let partial = bits as usize % V::BYTES;
    let mut stored = operands[1];
    a.store_partial(&mut stored[..partial]);
    let vectors = [
        vec![V::load(&stored), V::load_partial(&operands[0][..partial])],
        vec![V::splat32(word as u32), V::splat64(word), V::splat128(operands[0].as_chunks().0[0])],
        vec![a.and(b), a.or(b), a.xor(b), a.xor3(b, c), a.choose(b, c), a.majority(b, c)],
        vec![a.add32(b), a.shr32(bits % 32), a.rotr32(bits % 32)],
        vec![a.add64(b), a.sub64(b), a.shl64(bits), a.shr64(bits), a.rotr64(bits)],
        [a.zip32(b), a.zip64(b)].concat(),
        vec![a.shuffle_bytes(b), a.aes_round(b), a.aes_last_round(b), a.pinned()],
        products([a, b, c]),
    ];
    vectors.concat().into_iter().map(bytes_of).collect()
}

#[cfg_attr(not(target_arch = "x86_64"), allow(dead_code))]
pub(super) fn ifma_results<V: Ifma>(operands: &Operands, bits: u32) -> Vec<[u8; 64]> {
    results::<V>(operands, bits, |[a, b, c]| {
        vec![
            a.shr64(1).madd_low(b.shr64(12), c.shr64(12)),
            a.shr64(1).madd_high(b.shr64(12), c.shr64(12)),
            a.shr64(20).mul64(b.shr64(44)),
        ]
    })
}

#[cfg_attr(not(target_arch = "x86_64"), allow(dead_code))]
pub(super) fn fma_results<V: Fma>(operands: &Operands, bits: u32) -> Vec<[u8; 64]> {
    results::<V>(operands, bits, |vectors| {
        // Doubles from 1 to 2, with either sign.
        let [a, b, c] =
            vectors.map(|bits| V::splat64(0x7ff << 52).choose(V::splat64(0x3ff << 52), bits));
        vec![a.add_f64(b), a.sub_f64(b), a.mul_add_f64(b, c)]
    })
}

/// Holds a vector type to the plain one of its width, operation by operation.
#[cfg_attr(not(target_arch = "x86_64"), allow(dead_code))]
pub(super) fn check_operations(
    ours: impl Fn(&Operands, u32) -> Vec<[u8; 64]>,
    plain: impl Fn(&Operands, u32) -> Vec<[u8; 64]>,
) {
    let rng = &mut seeded(20);
    for bits in 0..64 {
        let operands = rng.random();
        let ours = ours(&operands, bits);
        let plain = plain(&operands, bits);
        for (number, (ours, plain)) in ours.iter().zip(plain).enumerate() {
            assert_eq!(*ours, plain, "operation {number}");
        }
    }
}

/// A field element or a product, as the limbs that its type allows.
pub(super) trait Limbs: Sized {
    type Vector: Vector;
    const BOUNDS: RangeInclusive<i64>;

    fn new(limbs: [Self::Vector; 5]) -> Self;
    fn vectors(&self) -> [Self::Vector; 5];

    fn encode(limb: i64) -> u64 {
        limb as u64
    }

    fn decode(bits: u64) -> i64 {
        bits as i64
    }

    /// Limbs at their limits in two lanes, zero in another, and near the edges elsewhere.
    fn edgy(rng: &mut SecureRng) -> Self {
        let [most, least, empty] = from_fn(|_| rng.random_range(0..Self::Vector::LANES64));
        let (low, high) = (*Self::BOUNDS.start(), *Self::BOUNDS.end());
        let edges =
            [0, 1, UNIT / 2 - 1, UNIT / 2, UNIT - 20, UNIT - 19, UNIT - 1, UNIT, high - 1, high];
        Self::new(from_fn(|_| {
            let mut lanes: [i64; 8] = from_fn(|_| match edges.get(rng.random_range(0..14)) {
                Some(&edge) if low < 0 && rng.random() => low.max(-edge),
                Some(&edge) => high.min(edge),
                None => rng.random_range(Self::BOUNDS),
            });
            lanes[empty] = 0;
            lanes[least] = low;
            lanes[most] = high;
            Self::Vector::load(lanes.map(|limb| Self::encode(limb).to_le_bytes()).as_flattened())
        }))
    }

    /// The residue in one lane, whose limbs must be within bounds.
    fn value(&self, at: usize) -> BigUint {
        let limbs = self.vectors().map(|limb| Self::decode(limb.lane64(at)));
        assert!(limbs.iter().all(|limb| Self::BOUNDS.contains(limb)), "{limbs:?} is out of bounds");
        let value = limbs.iter().rev().fold(BigInt::ZERO, |high, limb| (high << 51) + limb);
        let positive: BigInt = value + BigInt::from(prime());
        positive.magnitude() % prime()
    }
}

macro_rules! limbs {
    ($type:ident, $bounds:expr, $($coding:item)*) => {
        impl<V: Vector> Limbs for $type<V> {
            type Vector = V;
            const BOUNDS: RangeInclusive<i64> = $bounds;

            fn new(limbs: [V; 5]) -> Self {
                Self(limbs)
            }

            fn vectors(&self) -> [V; 5] {
                self.0
            }

            $($coding)*
        }
    };
}

limbs!(Radix51, 0..=2 * UNIT - 1,);
limbs!(Loose, 0..=600 * UNIT - 1,);
limbs! {
    Floats,
    -UNIT / 2 - (1 << 21)..=UNIT / 2 + (1 << 21),
    fn encode(limb: i64) -> u64 {
        (limb as f64).to_bits()
    }

    fn decode(bits: u64) -> i64 {
        assert_eq!(f64::from_bits(bits).fract(), 0.0);
        f64::from_bits(bits) as i64
    }
}

fn encoded<F: Field>(element: &F, at: usize) -> BigUint {
    let words = element.to_words();
    words.iter().rev().fold(BigUint::ZERO, |high, &word| (high << 64) + word.lane64(at))
}

fn prime() -> BigUint {
    (BigUint::from(1u8) << 255) - 19u8
}

/// Holds the field arithmetic to a bignum, and its results to their types' bounds.
pub(super) fn check_field<F: Field<Product: Limbs> + Limbs>() {
    let rng = &mut seeded(21);
    let p = &prime();
    let lanes = <F as Field>::Vector::LANES64;
    for _ in 0..1000 {
        let [a, b] = from_fn(|_| F::edgy(rng));
        let [c, d] = from_fn(|_| F::Product::edgy(rng));
        let factor = (1 << 17) - 1;
        for at in 0..lanes {
            let [x, y, z, w] = &[a.value(at), b.value(at), c.value(at), d.value(at)];
            let cases = [
                ("mul", a.mul(&b).value(at), x * y),
                ("square", a.square().value(at), x * x),
                ("scale_add", a.scale_add(factor, &b).value(at), x * factor + y),
                ("twice_square_minus", a.twice_square_minus(&b).value(at), 2u8 * x * x + p - y % p),
                ("as_product", a.as_product().value(at), x.clone()),
                ("carry", F::carry(&c).value(at), z.clone()),
                ("sum", F::sum(&c, &d).value(at), z + w),
                ("difference", F::difference(&c, &d).value(at), z + p - w % p),
                ("from_words", F::from_words(a.to_words()).value(at), x.clone()),
            ];
            for (name, value, expected) in cases {
                assert_eq!(value % p, expected % p, "{name}");
            }
            assert_eq!(encoded(&a, at), x % p);
        }
    }

    let a = F::edgy(rng);
    for at in 0..lanes {
        assert_eq!(encoded(&invert(&a), at), a.value(at).modpow(&(p - 2u8), p));
    }
    let woven = [a, F::edgy(rng)];
    for (z, power) in woven.iter().zip(&root_powers(&woven)) {
        assert_eq!(encoded(power, 0), z.value(0).modpow(&((p - 5u8) / 8u8), p));
    }
    check_values_around_multiples_of_p::<F>();
}

fn check_values_around_multiples_of_p<F: Field + Limbs>() {
    // A little above 0, p and 2p.
    let starts =
        [[19, 0, 0, 0, 0], [UNIT, UNIT - 1, UNIT - 1, UNIT - 1, UNIT - 1], [2 * UNIT - 2; 5]];
    for start in starts {
        for offset in 0..39 {
            let mut limbs = start;
            limbs[0] -= offset;
            if !limbs.iter().all(|limb| F::BOUNDS.contains(limb)) {
                continue;
            }
            let element = F::new(limbs.map(|limb| Vector::splat64(F::encode(limb))));
            let expected = element.value(0);
            assert_eq!(encoded(&element, 0), expected);
            let mask = if expected == BigUint::ZERO { 0 } else { u64::MAX };
            assert_eq!(element.nonzero_mask().lane64(0), mask);
        }
    }
}

#[test]
fn field_arithmetic_holds_at_its_limb_bounds() {
    check_field::<Radix51<Plain<8>>>();
    check_field::<Floats<Plain<4>>>();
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
