//! What the ladder asks of arithmetic modulo 2^255 - 19.

use super::vector::Vector;

/// A field element in each 64-bit lane, with limbs small enough to multiply.
///
/// Products come back [`Field::Loose`], with their carries outstanding. Most of the ladder's
/// products go straight into a sum or a difference, so one carry pass then serves for both.
pub(crate) trait Field: Copy + Send + Sync {
    type Vector: Vector;
    type Loose: Copy;

    /// From little-endian words, without bit 255. Values from p up are allowed.
    fn from_words(words: [Self::Vector; 4]) -> Self;
    /// The one encoding below p.
    fn to_words(&self) -> [Self::Vector; 4];

    fn mul(&self, other: &Self) -> Self::Loose;
    fn square(&self) -> Self::Loose;
    /// `self * factor + addend`, for a factor below 2^17.
    fn scale_add(&self, factor: u32, addend: &Self) -> Self::Loose;

    fn carry(loose: &Self::Loose) -> Self;
    fn sum(a: &Self::Loose, b: &Self::Loose) -> Self;
    fn difference(a: &Self::Loose, b: &Self::Loose) -> Self;
    fn loosen(&self) -> Self::Loose;

    /// `ones` in the lanes where `mask` is all ones, and `zeros` where it is zero.
    fn choose(mask: Self::Vector, ones: &Self, zeros: &Self) -> Self;

    #[inline(always)]
    fn small(value: u64) -> Self {
        let zero = Self::Vector::zero();
        Self::from_words([Self::Vector::splat64(value), zero, zero, zero])
    }

    /// All ones in the lanes that are not zero, and zero in the others.
    #[inline(always)]
    fn nonzero_mask(&self) -> Self::Vector {
        let zero = Self::Vector::zero();
        let [a, b, c, d] = self.to_words();
        let bits = a.or(b).or(c).or(d);
        zero.sub64(bits.or(zero.sub64(bits)).shr64(63))
    }
}

/// `a * b`, out of line, for everywhere but the ladder's step.
pub(super) fn product<F: Field>(a: &F, b: &F) -> F {
    F::Vector::call(
        #[inline(always)]
        || F::carry(&a.mul(b)),
    )
}

/// `z^(p - 2)`, which is `1 / z`, or zero for zero.
pub(super) fn invert<F: Field>(z: &F) -> F {
    // The exponent of `onesN` is N one bits. That of the result is 250 ones and 01011.
    let z2 = product(z, z);
    let z9 = shift_in(&z2, 2, z);
    let z11 = product(&z9, &z2);
    let ones5 = shift_in(&z11, 1, &z9);
    let ones10 = shift_in(&ones5, 5, &ones5);
    let ones20 = shift_in(&ones10, 10, &ones10);
    let ones40 = shift_in(&ones20, 20, &ones20);
    let ones50 = shift_in(&ones40, 10, &ones10);
    let ones100 = shift_in(&ones50, 50, &ones50);
    let ones200 = shift_in(&ones100, 100, &ones100);
    let ones250 = shift_in(&ones200, 50, &ones50);
    shift_in(&ones250, 5, &z11)
}

/// `high^(2^bits) * low`.
fn shift_in<F: Field>(high: &F, bits: u32, low: &F) -> F {
    F::Vector::call(
        #[inline(always)]
        || {
            let mut power = *high;
            for _ in 0..bits {
                power = F::carry(&power.square());
            }
            F::carry(&power.mul(low))
        },
    )
}
