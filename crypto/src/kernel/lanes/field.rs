//! What the curve asks of arithmetic modulo 2^255 - 19.

use arrayvec::ArrayVec;

use super::vector::{Vector, unroll};

/// Room for the largest [`Field::WEAVE`].
pub(super) type Woven<T> = ArrayVec<T, 4>;

/// A field element in each 64-bit lane, with limbs small enough to multiply.
///
/// A [`Field::Product`] can be added or subtracted once, and the result multiplied. A field may
/// leave a product's carries outstanding, so that one carry pass serves for the sum of two.
pub(crate) trait Field: Copy + Send + Sync + 'static {
    type Vector: Vector;
    type Product: Copy;

    /// How many vectors take turns in a chain of dependent products, so that the CPU can overlap them.
    const WEAVE: usize;

    /// From little-endian words, without bit 255. Values from p up are allowed.
    fn from_words(words: [Self::Vector; 4]) -> Self;
    /// The one encoding below p.
    fn to_words(&self) -> [Self::Vector; 4];

    fn mul(&self, other: &Self) -> Self::Product;
    fn square(&self) -> Self::Product;
    /// `self * factor + addend`, for a factor below 2^17.
    fn scale_add(&self, factor: u32, addend: &Self) -> Self::Product;
    /// `2 * self^2 - subtrahend`.
    fn twice_square_minus(&self, subtrahend: &Self) -> Self;

    fn carry(product: &Self::Product) -> Self;
    fn sum(a: &Self::Product, b: &Self::Product) -> Self;
    fn difference(a: &Self::Product, b: &Self::Product) -> Self;
    fn as_product(&self) -> Self::Product;

    fn limbs(&self) -> [Self::Vector; 5];
    /// Takes what `limbs` gave.
    fn from_limbs(limbs: [Self::Vector; 5]) -> Self;

    /// `ones` in the lanes where `mask` is all ones, and `zeros` where it is zero.
    #[inline(always)]
    fn choose(mask: Self::Vector, ones: &Self, zeros: &Self) -> Self {
        let ones = ones.limbs();
        let mut limbs = zeros.limbs();
        unroll!(i < 5, {
            limbs[i] = mask.choose(ones[i], limbs[i]);
        });
        Self::from_limbs(limbs)
    }

    #[inline(always)]
    fn constant([a, b, c, d]: [u64; 4]) -> Self {
        Self::from_words([
            Vector::splat64(a),
            Vector::splat64(b),
            Vector::splat64(c),
            Vector::splat64(d),
        ])
    }

    #[inline(always)]
    fn small(value: u64) -> Self {
        Self::constant([value, 0, 0, 0])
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

/// `a * b`, out of line, for everywhere but the curve's inner loops.
pub(super) fn product<F: Field>(a: &F, b: &F) -> F {
    F::Vector::call(
        #[inline(always)]
        || F::carry(&a.mul(b)),
    )
}

/// `z^(p - 2)`, which is `1 / z`, or zero for zero.
pub(super) fn invert<F: Field>(z: &F) -> F {
    // The exponent is 250 ones and 01011.
    let z = std::slice::from_ref(z);
    let mut power = power_of_250_ones(z);
    shift_in(&mut power, 2, z);
    shift_in(&mut power, 2, z);
    shift_in(&mut power, 1, z);
    power[0]
}

/// `z^((p - 5) / 8)` for each `z`, from which a square root follows.
pub(super) fn root_powers<F: Field>(z: &[F]) -> Woven<F> {
    // The exponent is 250 ones and 01.
    let mut powers = power_of_250_ones(z);
    shift_in(&mut powers, 2, z);
    powers
}

/// `z^(2^250 - 1)`. Each bit of 250 doubles the run of ones in the exponent, and adds one if set.
fn power_of_250_ones<F: Field>(z: &[F]) -> Woven<F> {
    const ONES: u32 = 250;
    let mut powers: Woven<F> = z.iter().copied().collect();
    for bit in (0..ONES.ilog2()).rev() {
        let run = powers.clone();
        shift_in(&mut powers, ONES >> (bit + 1), &run);
        if ONES >> bit & 1 == 1 {
            shift_in(&mut powers, 1, z);
        }
    }
    powers
}

/// Makes each power `power^(2^bits) * low`.
fn shift_in<F: Field>(powers: &mut [F], bits: u32, lows: &[F]) {
    F::Vector::call(
        #[inline(always)]
        || {
            // A lone power stays in registers.
            if let [alone] = powers {
                let mut power = *alone;
                for _ in 0..bits {
                    power = F::carry(&power.square());
                }
                *alone = power;
            } else {
                for _ in 0..bits {
                    for power in &mut *powers {
                        *power = F::carry(&power.square());
                    }
                }
            }
        },
    );
    powers.iter_mut().zip(lows).for_each(|(power, low)| *power = product(power, low));
}
