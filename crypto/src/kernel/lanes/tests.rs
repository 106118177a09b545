//! Checks of a vector type's operations and field arithmetic, for every type to run.

use std::array::from_fn;

use num_bigint::BigUint;
use rand::RngExt;

use super::field::{Field, invert, root_powers};
use super::hmac::Hmac;
use super::plain::Plain;
use super::radix25::{Carried, Radix25};
use super::radix51::{Loose, Radix51};
use super::vector::{Ifma, Mul32, Vector};
use crate::SecureRng;
use crate::tests::seeded;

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
    let (word, partial) = (a.lane64(0), bits as usize % V::BYTES);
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
pub(super) fn mul32_results<V: Mul32>(operands: &Operands, bits: u32) -> Vec<[u8; 64]> {
    results::<V>(operands, bits, |[a, b, _]| vec![a.shr64(32).mul32(b.shr64(32))])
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
        let (ours, plain) = (ours(&operands, bits), plain(&operands, bits));
        for (number, (ours, plain)) in ours.iter().zip(plain).enumerate() {
            assert_eq!(*ours, plain, "operation {number}");
        }
    }
}

/// A field element or a product, as the limbs that its type allows.
pub(super) trait Limbs: Sized {
    type Vector: Vector;
    const COUNT: usize;

    fn largest(limb: usize) -> u64;
    fn from_limbs(limb: impl FnMut(usize) -> Self::Vector) -> Self;
    fn limbs(&self) -> &[Self::Vector];

    fn offset(limb: usize) -> usize {
        (255 * limb).div_ceil(Self::COUNT)
    }

    fn unit(limb: usize) -> u64 {
        1 << (Self::offset(limb + 1) - Self::offset(limb))
    }

    /// All limbs at their limit in one lane, all zero in another, and near the edges elsewhere.
    fn edgy(rng: &mut SecureRng) -> Self {
        let [full, empty] = from_fn(|_| rng.random_range(0..Self::Vector::LANES64));
        Self::from_limbs(|limb| {
            let (unit, limit) = (Self::unit(limb), Self::largest(limb));
            let edges = [0, 1, unit - 20, unit - 19, unit - 1, unit, limit - 1, limit];
            let mut lanes: [u64; 8] =
                from_fn(|_| match edges.get(rng.random_range(0..edges.len() + 2)) {
                    Some(&edge) => edge,
                    None => rng.random_range(0..=limit),
                });
            (lanes[empty], lanes[full]) = (0, limit);
            Self::Vector::load(lanes.map(u64::to_le_bytes).as_flattened())
        })
    }

    /// The value in one lane, whose limbs must be within bounds.
    fn value(&self, at: usize) -> BigUint {
        let term = |(number, limb): (usize, &Self::Vector)| {
            assert!(limb.lane64(at) <= Self::largest(number), "limb {number} is out of bounds");
            BigUint::from(limb.lane64(at)) << Self::offset(number)
        };
        self.limbs().iter().enumerate().map(term).sum()
    }
}

macro_rules! limbs {
    ($type:ident, $count:literal, $bound:expr) => {
        impl<V: Vector> Limbs for $type<V> {
            type Vector = V;
            const COUNT: usize = $count;

            fn largest(limb: usize) -> u64 {
                $bound(Self::unit(limb)) - 1
            }

            fn from_limbs(limb: impl FnMut(usize) -> V) -> Self {
                Self(from_fn(limb))
            }

            fn limbs(&self) -> &[V] {
                &self.0
            }
        }
    };
}

limbs!(Radix51, 5, |unit| 2 * unit);
limbs!(Loose, 5, |unit| 600 * unit);
limbs!(Radix25, 10, |unit| 13 * unit / 4);
limbs!(Carried, 10, |unit| unit + (1 << 18));

fn encoded<F: Field>(element: &F, at: usize) -> BigUint {
    let words = element.to_words();
    words.iter().rev().fold(BigUint::ZERO, |high, &word| (high << 64) + word.lane64(at))
}

fn prime() -> BigUint {
    (BigUint::from(1u8) << 255) - 19u8
}

/// Holds the field arithmetic to a bignum, and its results to their types' bounds.
pub(super) fn check_field<F: Field<Product: Limbs> + Limbs>() {
    let (rng, p) = (&mut seeded(21), &prime());
    let lanes = <F as Field>::Vector::LANES64;
    for _ in 0..300 {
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
                ("unpack", F::unpack(&a.pack()).value(at), x.clone()),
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
    let p = &prime();
    for multiple in [1, 2] {
        for offset in 0..39 {
            let element = F::from_limbs(|limb| {
                Vector::splat64(multiple * (F::unit(limb) - 1) - if limb == 0 { offset } else { 0 })
            });
            let expected = element.value(0) % p;
            assert_eq!(encoded(&element, 0), expected);
            let mask = if expected == BigUint::ZERO { 0 } else { u64::MAX };
            assert_eq!(element.nonzero_mask().lane64(0), mask);
        }
    }
}

#[test]
fn field_arithmetic_holds_at_its_limb_bounds() {
    check_field::<Radix51<Plain<8>>>();
    check_field::<Radix25<Plain<4>>>();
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
