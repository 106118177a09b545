//! Field elements as five limbs of 51 bits, multiplied with IFMA.
//!
//! # Bounds
//!
//! IFMA reads 52 bits of each operand, so a [`Radix51`] limb must stay below 2^52.
//!
//! A limb product splits at bit 52 and not 51, so its high half counts twice in the next column.
//! A column has at most five low and five high halves, and is below 15 * 2^52. Folding 19 times the
//! upper columns into the lower leaves [`Loose`] limbs below 300 * 2^52, which is below 2^61 - 2^15.
//!
//! Each limb of 1024 p lies between 2^61 - 2^15 and 2^61. So adding it keeps a difference of loose
//! limbs positive, and sums and differences are below 2^62. Their carries are below 2^11, and after
//! one pass, with the top carry times 19, every limb is below 2^51 + 2^16. Twice a loose limb
//! plus one of 4p is below 2^62 too.

use super::field::Field;
use super::vector::{Ifma, Vector, unroll};

const LIMB_MASK: u64 = (1 << 51) - 1;
pub(super) const P: [u64; 5] = [LIMB_MASK - 18, LIMB_MASK, LIMB_MASK, LIMB_MASK, LIMB_MASK];

/// Limbs below 2^52.
#[derive(Clone, Copy)]
pub(crate) struct Radix51<V>(pub(super) [V; 5]);

/// Limbs below 300 * 2^52.
#[derive(Clone, Copy)]
pub(crate) struct Loose<V>(pub(super) [V; 5]);

impl<V: Ifma> Field for Radix51<V> {
    type Vector = V;
    type Product = Loose<V>;

    const WEAVE: usize = 2;

    #[inline(always)]
    fn from_words(words: [V; 4]) -> Self {
        Self(split_words(words))
    }

    #[inline(always)]
    fn to_words(&self) -> [V; 4] {
        join_limbs(self.0)
    }

    #[inline(always)]
    fn mul(&self, other: &Self) -> Loose<V> {
        // The high halves go in first, so that one doubling of each column does for them all.
        let (a, b) = (&self.0, &other.0);
        let mut columns = [V::zero(); 10];
        unroll!(i < 5, {
            unroll!(j < 5, {
                columns[i + j + 1] = columns[i + j + 1].madd_high(a[i], b[j]);
            });
        });
        double(&mut columns);
        unroll!(i < 5, {
            unroll!(j < 5, {
                columns[i + j] = columns[i + j].madd_low(a[i], b[j]);
            });
        });
        fold(&columns)
    }

    #[inline(always)]
    fn square(&self) -> Loose<V> {
        // Terms that count four times go in first, then those that count twice, then once.
        let a = &self.0;
        let mut columns = [V::zero(); 10];
        unroll!(i < 5, {
            unroll!(j < 5, {
                if i < j {
                    columns[i + j + 1] = columns[i + j + 1].madd_high(a[i], a[j]);
                }
            });
        });
        double(&mut columns);
        unroll!(i < 5, {
            columns[2 * i + 1] = columns[2 * i + 1].madd_high(a[i], a[i]);
            unroll!(j < 5, {
                if i < j {
                    columns[i + j] = columns[i + j].madd_low(a[i], a[j]);
                }
            });
        });
        double(&mut columns);
        unroll!(i < 5, {
            columns[2 * i] = columns[2 * i].madd_low(a[i], a[i]);
        });
        fold(&columns)
    }

    #[inline(always)]
    fn scale_add(&self, factor: u32, addend: &Self) -> Loose<V> {
        // With the factor doubled, the product splits at bit 51, and its low half is doubled.
        let doubled = V::splat64(2 * u64::from(factor));
        let mut limbs = addend.0;
        unroll!(i < 5, {
            limbs[i] = limbs[i].add64(V::zero().madd_low(self.0[i], doubled).shr64(1));
        });
        unroll!(i < 4, {
            limbs[i + 1] = limbs[i + 1].madd_high(self.0[i], doubled);
        });
        limbs[0] = limbs[0].madd_low(V::zero().madd_high(self.0[4], doubled), V::splat64(19));
        Loose(limbs)
    }

    #[inline(always)]
    fn twice_square_minus(&self, subtrahend: &Self) -> Self {
        let mut limbs = self.square().0;
        unroll!(i < 5, {
            limbs[i] = limbs[i].add64(limbs[i]).add64(V::splat64(4 * P[i])).sub64(subtrahend.0[i]);
        });
        carry_pass(limbs)
    }

    #[inline(always)]
    fn carry(loose: &Loose<V>) -> Self {
        carry_pass(loose.0)
    }

    #[inline(always)]
    fn sum(a: &Loose<V>, b: &Loose<V>) -> Self {
        let mut limbs = a.0;
        unroll!(i < 5, {
            limbs[i] = limbs[i].add64(b.0[i]);
        });
        carry_pass(limbs)
    }

    #[inline(always)]
    fn difference(a: &Loose<V>, b: &Loose<V>) -> Self {
        let mut limbs = a.0;
        unroll!(i < 5, {
            limbs[i] = limbs[i].add64(V::splat64(1024 * P[i])).sub64(b.0[i]);
        });
        carry_pass(limbs)
    }

    #[inline(always)]
    fn as_product(&self) -> Loose<V> {
        Loose(self.0)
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

#[inline(always)]
fn double<V: Ifma>(columns: &mut [V; 10]) {
    unroll!(i in [1 2 3 4 5 6 7 8 9] {
        columns[i] = columns[i].add64(columns[i]);
    });
}

/// Reduces ten columns to five, as 2^255 is 19.
#[inline(always)]
fn fold<V: Ifma>(columns: &[V; 10]) -> Loose<V> {
    let mut limbs = [V::zero(); 5];
    unroll!(i < 5, {
        limbs[i] = columns[i].add64(columns[i + 5].mul64(V::splat64(19)));
    });
    Loose(limbs)
}

/// Moves every limb's excess to the next, all at once.
#[inline(always)]
fn carry_pass<V: Ifma>(loose: [V; 5]) -> Radix51<V> {
    let mask = V::splat64(LIMB_MASK);
    let mut limbs = loose;
    limbs[0] = loose[0].and(mask).madd_low(loose[4].shr64(51), V::splat64(19));
    unroll!(i < 4, {
        limbs[i + 1] = loose[i + 1].and(mask).add64(loose[i].shr64(51));
    });
    Radix51(limbs)
}

/// Five limbs of 51 bits from little-endian words, without bit 255.
#[inline(always)]
pub(super) fn split_words<V: Vector>([w0, w1, w2, w3]: [V; 4]) -> [V; 5] {
    let mask = V::splat64(LIMB_MASK);
    [
        w0.and(mask),
        w0.shr64(51).or(w1.shl64(13)).and(mask),
        w1.shr64(38).or(w2.shl64(26)).and(mask),
        w2.shr64(25).or(w3.shl64(39)).and(mask),
        w3.shr64(12).and(mask),
    ]
}

/// The one encoding below p, from limbs below 2^52.
#[inline(always)]
pub(super) fn join_limbs<V: Vector>(loose: [V; 5]) -> [V; 4] {
    // After a carry pass the value is below 2p. It is p or more if adding 19 reaches 2^255.
    let mut limbs = loose;
    unroll!(i < 5, {
        let carry = loose[(i + 4) % 5].shr64(51);
        limbs[i] =
            loose[i].and(V::splat64(LIMB_MASK)).add64(if i == 0 { times_19(carry) } else { carry });
    });
    let mut excess = V::splat64(19);
    unroll!(i < 5, {
        excess = limbs[i].add64(excess).shr64(51);
    });
    let mut carry = times_19(excess);
    unroll!(i < 5, {
        let limb = limbs[i].add64(carry);
        limbs[i] = limb.and(V::splat64(LIMB_MASK));
        carry = limb.shr64(51);
    });
    // What is carried out of the top is the 2^255 of the p that was taken away.
    let _ = carry;
    let [l0, l1, l2, l3, l4] = limbs;
    [
        l0.or(l1.shl64(51)),
        l1.shr64(13).or(l2.shl64(38)),
        l2.shr64(26).or(l3.shl64(25)),
        l3.shr64(39).or(l4.shl64(12)),
    ]
}

#[inline(always)]
fn times_19<V: Vector>(value: V) -> V {
    value.shl64(4).add64(value.shl64(1)).add64(value)
}
