//! Field elements as five signed limbs of 51 bits, held in doubles and multiplied with FMA. That
//! takes about half the instructions of ten limbs and 32-bit integer multiplications.
//!
//! # Why it is exact
//!
//! Every value is an integer, so none is subnormal and no instruction's time varies. A double holds
//! any integer up to 2^53. Count in units of 2^50: that is 8 units, and a limb is at most 1 unit
//! plus 2^21. The small excess is left out below.
//!
//! Doubles from 2^103 to 2^104 are 2^51 apart. So a sum that starts at [`ROUNDER`], in the middle of
//! them, rounds each limb product that it takes to a multiple of 2^51, and it has room for three.
//! A second FMA recovers what the rounding lost, which is at most 1 unit. The rounded sum goes to
//! the next column, where each product counts for at most half a unit. So the ten columns are at
//! most 1, 2.5, 4, 5.5, 7, 6.5, 5, 3.5, 2 and 0.5 units.
//!
//! [`fold`] only estimates a sum that is too large, to find its carry. What it keeps is exact.

use super::field::Field;
use super::radix51::{P, join_limbs, split_words};
use super::vector::{Fma, Vector, unroll};

const RADIX: f64 = (1u64 << 51) as f64;
const ROUNDER: f64 = 3.0 * RADIX * RADIX;
/// From here to twice as much, the low 52 bits of a double count in ones.
const INTEGERS: f64 = 2.0 * RADIX;

/// Limbs of at most 2^50 + 2^21, with either sign.
#[derive(Clone, Copy)]
pub(crate) struct Floats<V>(pub(super) [V; 5]);

impl<V: Fma> Field for Floats<V> {
    type Vector = V;
    type Product = Self;

    /// Their tables outgrow the first-level cache, but floating-point chains are long enough to
    /// make up for that. With eight they are not.
    const WEAVE: usize = 4;

    #[inline(always)]
    fn from_words(words: [V; 4]) -> Self {
        let mut limbs = split_words(words);
        unroll!(i < 5, {
            limbs[i] = limbs[i].or(splat(INTEGERS)).sub_f64(splat(INTEGERS));
        });
        carry_pass(limbs)
    }

    #[inline(always)]
    fn to_words(&self) -> [V; 4] {
        // Adding p makes every limb positive.
        let mut limbs = self.0;
        unroll!(i < 5, {
            limbs[i] = limbs[i].add_f64(splat(INTEGERS + P[i] as f64)).xor(splat(INTEGERS));
        });
        join_limbs(limbs)
    }

    #[inline(always)]
    fn mul(&self, other: &Self) -> Self {
        let mut columns = Columns::new();
        unroll!(k in [0 1 2 3 4 5 6 7 8] {
            unroll!(i < 5, {
                if i <= k && k - i < 5 {
                    columns.add(k, self.0[i], V::reread(other).0[k - i], 1);
                }
            });
            columns.close(k);
        });
        columns.reduce()
    }

    #[inline(always)]
    fn square(&self) -> Self {
        let a = &self.0;
        let mut columns = Columns::new();
        unroll!(k in [0 1 2 3 4 5 6 7 8] {
            unroll!(i < 5, {
                if 2 * i == k {
                    columns.add(k, a[i], a[i], 1);
                } else if 2 * i < k && k - i < 5 {
                    columns.add(k, a[i].add_f64(a[i]), a[k - i], 2);
                }
            });
            columns.close(k);
        });
        columns.reduce()
    }

    #[inline(always)]
    fn scale_add(&self, factor: u32, addend: &Self) -> Self {
        let mut kept = self.0;
        let mut taken = self.0;
        unroll!(i < 5, {
            (kept[i], taken[i]) = fold(self.0[i], factor.into(), addend.0[i]);
        });
        pass_on(kept, taken)
    }

    #[inline(always)]
    fn twice_square_minus(&self, subtrahend: &Self) -> Self {
        let mut limbs = self.square().0;
        unroll!(i < 5, {
            limbs[i] = limbs[i].add_f64(limbs[i]).sub_f64(subtrahend.0[i]);
        });
        carry_pass(limbs)
    }

    #[inline(always)]
    fn carry(product: &Self) -> Self {
        *product
    }

    #[inline(always)]
    fn sum(a: &Self, b: &Self) -> Self {
        let mut limbs = a.0;
        unroll!(i < 5, {
            limbs[i] = limbs[i].add_f64(b.0[i]);
        });
        carry_pass(limbs)
    }

    #[inline(always)]
    fn difference(a: &Self, b: &Self) -> Self {
        let mut limbs = a.0;
        unroll!(i < 5, {
            limbs[i] = limbs[i].sub_f64(b.0[i]);
        });
        carry_pass(limbs)
    }

    #[inline(always)]
    fn as_product(&self) -> Self {
        *self
    }

    #[inline(always)]
    fn limbs(&self) -> [V; 5] {
        self.0
    }

    #[inline(always)]
    fn from_limbs(limbs: [V; 5]) -> Self {
        Self(limbs)
    }
}

/// The ten columns of a product, filled from the lowest. All but the vectors is known when
/// compiling, so nothing here branches at run time.
struct Columns<V> {
    sums: [Option<V>; 10],
    /// `ROUNDER` plus the rounded products of the open column, and how many products that is.
    rounded: V,
    load: usize,
}

impl<V: Fma> Columns<V> {
    #[inline(always)]
    fn new() -> Self {
        Self { sums: [None; 10], rounded: splat(ROUNDER), load: 0 }
    }

    /// Adds `a * b`, which is as large as `weight` products of limbs.
    #[inline(always)]
    fn add(&mut self, column: usize, a: V, b: V, weight: usize) {
        if self.load + weight > 3 {
            self.close(column);
        }
        let before = self.rounded;
        self.rounded = a.mul_add_f64(b, before);
        self.load += weight;
        // Unpinned, the compiler starts every product at once and runs out of registers.
        let sum = self.plus(column, a.mul_add_f64(b, before.sub_f64(self.rounded)));
        self.sums[column] = Some(sum.pinned());
    }

    /// Moves the rounded products up to the next column.
    #[inline(always)]
    fn close(&mut self, column: usize) {
        let high = self.rounded.mul_add_f64(splat(1.0 / RADIX), splat(-ROUNDER / RADIX));
        self.sums[column + 1] = Some(self.plus(column + 1, high));
        self.rounded = splat(ROUNDER);
        self.load = 0;
    }

    #[inline(always)]
    fn plus(&self, column: usize, term: V) -> V {
        match self.sums[column] {
            Some(sum) => sum.add_f64(term),
            None => term,
        }
    }

    /// Reduces ten columns to five, as 2^255 is 19.
    #[inline(always)]
    fn reduce(self) -> Floats<V> {
        let sum = |column: usize| self.sums[column].expect("every column has a term");
        let mut kept = [V::zero(); 5];
        let mut taken = [V::zero(); 5];
        unroll!(i < 4, {
            (kept[i], taken[i]) = fold(sum(i + 5), 19.0, sum(i));
        });
        // Column 4 is too large for `fold`, but column 9 is small. Sixteen times it leaves a
        // multiple of 16, which is exact, and then at most 2.5 units.
        let high = sum(9);
        let low = sum(4);
        taken[4] = minus_rounded(high.mul_add_f64(splat(19.0), low));
        kept[4] =
            high.mul_add_f64(splat(3.0), high.mul_add_f64(splat(16.0), taken[4]).add_f64(low));
        pass_on(kept, taken)
    }
}

#[inline(always)]
fn splat<V: Vector>(value: f64) -> V {
    V::splat64(value.to_bits())
}

/// Minus the nearest multiple of 2^51.
#[inline(always)]
fn minus_rounded<V: Fma>(value: V) -> V {
    splat::<V>(ROUNDER).sub_f64(value.add_f64(splat(ROUNDER))).pinned()
}

/// What is left of `high * factor + low` after adding a multiple of 2^51, and that multiple. The
/// step in between is within 1 unit of `-low`, so `low` must be below 7 units.
#[inline(always)]
fn fold<V: Fma>(high: V, factor: f64, low: V) -> (V, V) {
    let taken = minus_rounded(high.mul_add_f64(splat(factor), low));
    (high.mul_add_f64(splat(factor), taken).add_f64(low), taken)
}

/// Gives each limb what was taken from the one below.
#[inline(always)]
fn pass_on<V: Fma>(mut kept: [V; 5], taken: [V; 5]) -> Floats<V> {
    kept[0] = taken[4].mul_add_f64(splat(-19.0 / RADIX), kept[0]);
    unroll!(i < 4, {
        kept[i + 1] = taken[i].mul_add_f64(splat(-1.0 / RADIX), kept[i + 1]);
    });
    Floats(kept)
}

#[inline(always)]
fn carry_pass<V: Fma>(mut limbs: [V; 5]) -> Floats<V> {
    let mut taken = limbs;
    unroll!(i < 5, {
        taken[i] = minus_rounded(limbs[i]);
        limbs[i] = limbs[i].add_f64(taken[i]);
    });
    pass_on(limbs, taken)
}
