//! Field elements as ten limbs of 26 and 25 bits in turn, for CPUs that multiply only 32-bit words.
//!
//! # Bounds
//!
//! Measure each limb in units of 2^26 or 2^25, by its width. A multiplication reads 32 bits of each
//! operand, and an operand may be 19 times a wide limb or 38 times a narrow one. So a [`Radix25`]
//! limb must stay below 64 / 19 units; it is held below 3.25.
//!
//! The largest column of a product is the first, at 124.5 * 2^52 times the operands' sizes in units.
//! That is below 1316 * 2^52, so even twice a column fits 64 bits. Carries are then below 2^39, and
//! after one chain of them every [`Carried`] limb is below one unit plus 2^18.
//!
//! Sums of carried limbs, and differences with 2p added, stay below 3.25 units without any carry.

use super::field::{Field, Packed};
use super::vector::{Mul32, unroll};

/// Limbs below 3.25 units.
#[derive(Clone, Copy)]
pub(crate) struct Radix25<V>(pub(super) [V; 10]);

/// Limbs below one unit plus 2^18.
#[derive(Clone, Copy)]
pub(crate) struct Carried<V>(pub(super) [V; 10]);

/// The place of a limb's lowest bit.
const fn offset(limb: usize) -> usize {
    (51 * limb).div_ceil(2)
}

const fn width(limb: usize) -> u32 {
    26 - limb as u32 % 2
}

const fn mask(limb: usize) -> u64 {
    (1 << width(limb)) - 1
}

const fn limb_of_p(limb: usize) -> u64 {
    if limb == 0 { mask(0) - 18 } else { mask(limb) }
}

// Products stay out of line: at 250 instructions each, a step of the curve would otherwise overflow
// the CPU's cache of decoded instructions.
impl<V: Mul32> Field for Radix25<V> {
    type Vector = V;
    type Product = Carried<V>;

    #[inline(always)]
    fn from_words(words: [V; 4]) -> Self {
        let mut limbs = [V::zero(); 10];
        unroll!(i < 10, {
            let (word, bit) = (offset(i) / 64, offset(i) as u32 % 64);
            let mut limb = words[word].shr64(bit);
            if bit + width(i) > 64 {
                limb = limb.or(words[word + 1].shl64(64 - bit));
            }
            limbs[i] = limb.and(V::splat64(mask(i)));
        });
        Self(limbs)
    }

    #[inline(always)]
    fn to_words(&self) -> [V; 4] {
        // After a carry chain the value is below 2p. It is p or more if adding 19 reaches 2^255.
        let limbs = self.as_product().0;
        let mut excess = V::splat64(19);
        unroll!(i < 10, {
            excess = limbs[i].add64(excess).shr64(width(i));
        });
        // What is carried out of the top is the 2^255 of the p that is taken away.
        let mut carry = excess.mul32(V::splat64(19));
        let mut words = [V::zero(); 4];
        unroll!(i < 10, {
            let column = limbs[i].add64(carry);
            let limb = column.and(V::splat64(mask(i)));
            carry = column.shr64(width(i));
            let (word, bit) = (offset(i) / 64, offset(i) as u32 % 64);
            words[word] = words[word].or(limb.shl64(bit));
            if bit + width(i) > 64 {
                words[word + 1] = limb.shr64(64 - bit);
            }
        });
        let _ = carry;
        words
    }

    #[inline(always)]
    fn mul(&self, other: &Self) -> Carried<V> {
        V::call(
            #[inline(always)]
            move || {
                let mut wrapped = [V::zero(); 9];
                unroll!(j in [1 2 3 4 5 6 7 8 9] {
                    wrapped[j - 1] = other.0[j].mul32(V::splat64(19));
                });
                let mut columns = [V::zero(); 10];
                unroll!(row < 10, {
                    // Two narrow limbs meet one bit above their column, so those terms count twice.
                    let i = [1, 3, 5, 7, 9, 0, 2, 4, 6, 8][row];
                    if row == 5 {
                        unroll!(k in [0 2 4 6 8] {
                            columns[k] = columns[k].add64(columns[k]);
                        });
                    }
                    let (left, right, wrapped) =
                        (self.0[i], V::reread(&other.0), V::reread(&wrapped));
                    unroll!(k < 10, {
                        let factor = if i <= k { right[k - i] } else { wrapped[k + 9 - i] };
                        columns[k] = columns[k].add64(left.mul32(factor)).pinned();
                    });
                });
                carry_chain(columns)
            },
        )
    }

    #[inline(always)]
    fn square(&self) -> Carried<V> {
        V::call(
            #[inline(always)]
            move || carry_chain(self.square_columns()),
        )
    }

    #[inline(always)]
    fn scale_add(&self, factor: u32, addend: &Self) -> Carried<V> {
        let (factor, mut columns) = (V::splat64(factor.into()).pinned(), addend.0);
        unroll!(i < 10, {
            columns[i] = columns[i].add64(self.0[i].mul32(factor));
        });
        carry_chain(columns)
    }

    #[inline(always)]
    fn twice_square_minus(&self, subtrahend: &Self) -> Self {
        V::call(
            #[inline(always)]
            move || {
                let mut columns = self.square_columns();
                unroll!(i < 10, {
                    let negative = V::splat64(4 * limb_of_p(i)).sub64(subtrahend.0[i]);
                    columns[i] = columns[i].add64(columns[i]).add64(negative);
                });
                Self(carry_chain(columns).0)
            },
        )
    }

    #[inline(always)]
    fn pack(&self) -> Packed<V> {
        let mut packed = [V::zero(); 5];
        unroll!(i < 5, {
            packed[i] = self.0[2 * i].or(self.0[2 * i + 1].shl64(32));
        });
        packed
    }

    #[inline(always)]
    fn unpack(packed: &Packed<V>) -> Self {
        let mut limbs = [V::zero(); 10];
        unroll!(i < 5, {
            limbs[2 * i] = packed[i].and(V::splat64(u32::MAX.into()));
            limbs[2 * i + 1] = packed[i].shr64(32);
        });
        Self(limbs)
    }

    #[inline(always)]
    fn carry(product: &Carried<V>) -> Self {
        Self(product.0)
    }

    #[inline(always)]
    fn sum(a: &Carried<V>, b: &Carried<V>) -> Self {
        let mut limbs = a.0;
        unroll!(i < 10, {
            limbs[i] = limbs[i].add64(b.0[i]);
        });
        Self(limbs)
    }

    #[inline(always)]
    fn difference(a: &Carried<V>, b: &Carried<V>) -> Self {
        let mut limbs = a.0;
        unroll!(i < 10, {
            limbs[i] = limbs[i].add64(V::splat64(2 * limb_of_p(i))).sub64(b.0[i]);
        });
        Self(limbs)
    }

    #[inline(always)]
    fn as_product(&self) -> Carried<V> {
        V::call(
            #[inline(always)]
            move || carry_chain(self.0),
        )
    }

    #[inline(always)]
    fn choose(mask: V, ones: &Self, zeros: &Self) -> Self {
        let mut limbs = zeros.0;
        unroll!(i < 10, {
            limbs[i] = mask.choose(ones.0[i], limbs[i]);
        });
        Self(limbs)
    }
}

impl<V: Mul32> Radix25<V> {
    #[inline(always)]
    fn square_columns(&self) -> [V; 10] {
        // The upper five limbs, times 19 if wide and 38 if narrow.
        let mut wrapped = [V::zero(); 5];
        unroll!(j in [5 6 7 8 9] {
            wrapped[j - 5] = self.0[j].mul32(V::splat64(19 << (j % 2)));
        });
        let mut columns = [V::zero(); 10];
        unroll!(i < 10, {
            let (right, wrapped) = (V::reread(&self.0), V::reread(&wrapped));
            let twice = right[i].add64(right[i]);
            let multiples = [right[i], twice, twice.add64(twice)];
            unroll!(j < 10, {
                if i <= j {
                    // A term counts twice off the diagonal, and twice again if both limbs are narrow.
                    let doublings = usize::from(i < j) + i * j % 2;
                    let term = if i + j < 10 {
                        multiples[doublings].mul32(right[j])
                    } else {
                        multiples[doublings - j % 2].mul32(wrapped[j - 5])
                    };
                    columns[(i + j) % 10] = columns[(i + j) % 10].add64(term).pinned();
                }
            });
        });
        columns
    }
}

#[inline(always)]
fn carry_chain<V: Mul32>(mut columns: [V; 10]) -> Carried<V> {
    unroll!(i in [0 1 2 3 4 5 6 7 8] {
        carry_up(&mut columns, i);
    });
    // 2^255 is 19. This carry is too wide for a multiplication.
    let carry = columns[9].shr64(width(9));
    let (twice, sixteen_times) = (carry.add64(carry).pinned(), carry.shl64(4).pinned());
    columns[9] = columns[9].and(V::splat64(mask(9)));
    columns[0] = columns[0].add64(carry).add64(twice).add64(sixteen_times);
    carry_up(&mut columns, 0);
    Carried(columns)
}

#[inline(always)]
fn carry_up<V: Mul32>(columns: &mut [V; 10], i: usize) {
    columns[i + 1] = columns[i + 1].add64(columns[i].shr64(width(i)));
    columns[i] = columns[i].and(V::splat64(mask(i)));
}
