//! The vector operations on plain integers, so that tests run the lane algorithms on any CPU.
//! Unlike the hardware, they panic when an operand of a multiplication is out of bounds.

use std::array::from_fn;
use std::sync::LazyLock;

use aes::hazmat::{cipher_round, inv_mix_columns};

use super::Lanes;
use super::floats::Floats;
use super::radix51::Radix51;
use super::vector::{Fma, Ifma, Vector};
use crate::kernel::Kernel;

/// The lane kernel with the widths and fields of AVX-512 and AVX2.
pub(crate) fn kernels() -> [Kernel; 2] {
    static WIDE: LazyLock<Lanes<Radix51<Plain<8>>>> = LazyLock::new(Lanes::new);
    static NARROW: LazyLock<Lanes<Floats<Plain<4>>>> = LazyLock::new(Lanes::new);
    [
        Kernel { name: "plain512", primitives: &*WIDE },
        Kernel { name: "plain256", primitives: &*NARROW },
    ]
}

/// A vector of `N` 64-bit lanes.
#[derive(Clone, Copy)]
pub(super) struct Plain<const N: usize>([u64; N]);

impl<const N: usize> Plain<N> {
    fn each64(self, other: Self, operation: impl Fn(u64, u64) -> u64) -> Self {
        Self(from_fn(|i| operation(self.0[i], other.0[i])))
    }

    fn each32(self, other: Self, operation: impl Fn(u32, u32) -> u32) -> Self {
        self.each64(other, |a, b| {
            join(operation(a as u32, b as u32), operation((a >> 32) as u32, (b >> 32) as u32))
        })
    }

    fn each128(self, other: Self, operation: impl Fn([u8; 16], [u8; 16]) -> [u8; 16]) -> Self {
        let [mut a, mut b] = [[[0; 16]; 4]; 2];
        self.store(a.as_flattened_mut());
        other.store(b.as_flattened_mut());
        Self::load(from_fn::<_, 4, _>(|i| operation(a[i], b[i])).as_flattened())
    }

    fn lane32(self, lane: usize) -> u32 {
        (self.0[lane / 2] >> (lane % 2 * 32)) as u32
    }

    fn double(self, lane: usize) -> f64 {
        f64::from_bits(self.0[lane])
    }

    fn doubles(lane: impl Fn(usize) -> f64) -> Self {
        let doubles: [f64; N] = from_fn(lane);
        // A subnormal would make the hardware's time depend on the value.
        assert!(!doubles.iter().any(|double| double.is_subnormal()));
        Self(doubles.map(f64::to_bits))
    }

    fn add_products(self, a: Self, b: Self, shift: u32) -> Self {
        assert!(a.or(b).0.iter().all(|operand| operand >> 52 == 0), "an operand exceeds 52 bits");
        let half = |a, b| ((u128::from(a) * u128::from(b)) >> shift) as u64 & ((1 << 52) - 1);
        self.each64(a.each64(b, half), u64::strict_add)
    }
}

fn join(low: u32, high: u32) -> u64 {
    u64::from(low) | u64::from(high) << 32
}

/// Defines methods that stay out of line: thousands of inlined copies would take minutes to compile.
macro_rules! operations {
    ($(fn $name:ident($($parameters:tt)*) = $body:expr;)*) => {$(
        #[inline(never)]
        fn $name($($parameters)*) -> Self {
            $body
        }
    )*};
}

impl<const N: usize> Vector for Plain<N> {
    const BYTES: usize = 8 * N;

    #[inline(never)]
    fn call<R>(body: impl FnOnce() -> R) -> R {
        body()
    }

    #[inline(never)]
    fn load_partial(bytes: &[u8]) -> Self {
        assert!(bytes.len() < Self::BYTES);
        let mut padded = [0; 64];
        padded[..bytes.len()].copy_from_slice(bytes);
        Self::load(&padded)
    }

    #[inline(never)]
    fn store(self, bytes: &mut [u8]) {
        bytes[..Self::BYTES].copy_from_slice(self.0.map(u64::to_le_bytes).as_flattened());
    }

    #[inline(never)]
    fn store_partial(self, bytes: &mut [u8]) {
        assert!(bytes.len() < Self::BYTES);
        bytes.copy_from_slice(&self.0.map(u64::to_le_bytes).as_flattened()[..bytes.len()]);
    }

    fn pinned(self) -> Self {
        self
    }

    operations! {
        fn load(bytes: &[u8]) = Self(from_fn(|i| u64::from_le_bytes(bytes.as_chunks().0[i])));
        fn splat32(word: u32) = Self([join(word, word); N]);
        fn splat64(word: u64) = Self([word; N]);
        fn splat128(bytes: [u8; 16]) = Self::load([bytes; 4].as_flattened());

        fn and(self, other: Self) = self.each64(other, |a, b| a & b);
        fn or(self, other: Self) = self.each64(other, |a, b| a | b);
        fn xor(self, other: Self) = self.each64(other, |a, b| a ^ b);
        fn xor3(self, b: Self, c: Self) = self.xor(b).xor(c);
        fn choose(self, b: Self, c: Self) = self.and(b).or(self.each64(c, |a, c| !a & c));
        fn majority(self, b: Self, c: Self) = self.and(b).or(self.and(c)).or(b.and(c));

        fn add32(self, other: Self) = self.each32(other, u32::wrapping_add);
        fn shr32(self, bits: u32) = self.each32(self, |a, _| a >> bits);
        fn rotr32(self, bits: u32) = self.each32(self, |a, _| a.rotate_right(bits));

        fn add64(self, other: Self) = self.each64(other, u64::wrapping_add);
        fn sub64(self, other: Self) = self.each64(other, u64::wrapping_sub);
        fn shl64(self, bits: u32) = self.each64(self, |a, _| a << bits);
        fn shr64(self, bits: u32) = self.each64(self, |a, _| a >> bits);
        fn rotr64(self, bits: u32) = self.each64(self, |a, _| a.rotate_right(bits));

        fn shuffle_bytes(self, pattern: Self) = self.each128(pattern, |bytes, pattern| {
            pattern.map(|index| if index >= 0x80 { 0 } else { bytes[usize::from(index % 16)] })
        });
        fn aes_round(self, key: Self) = self.each128(key, |mut block, key| {
            cipher_round((&mut block).into(), &key.into());
            block
        });
        fn aes_last_round(self, key: Self) = key.xor(self.each128(self, |mut block, _| {
            cipher_round((&mut block).into(), &[0; 16].into());
            inv_mix_columns((&mut block).into());
            block
        }));
    }

    #[inline(never)]
    fn zip32(self, other: Self) -> [Self; 2] {
        [0, N].map(|first| Self(from_fn(|i| join(self.lane32(first + i), other.lane32(first + i)))))
    }

    #[inline(never)]
    fn zip64(self, other: Self) -> [Self; 2] {
        [0, N / 2].map(|first| Self(from_fn(|i| [self, other][i % 2].0[first + i / 2])))
    }
}

impl<const N: usize> Ifma for Plain<N> {
    operations! {
        fn madd_low(self, a: Self, b: Self) = self.add_products(a, b, 0);
        fn madd_high(self, a: Self, b: Self) = self.add_products(a, b, 52);
        fn mul64(self, other: Self) = self.each64(other, u64::strict_mul);
    }
}

impl<const N: usize> Fma for Plain<N> {
    fn reread<T>(limbs: &T) -> &T {
        limbs
    }

    operations! {
        fn add_f64(self, b: Self) = Self::doubles(|i| self.double(i) + b.double(i));
        fn sub_f64(self, b: Self) = Self::doubles(|i| self.double(i) - b.double(i));
        fn mul_add_f64(self, b: Self, c: Self) =
            Self::doubles(|i| self.double(i).mul_add(b.double(i), c.double(i)));
    }
}
