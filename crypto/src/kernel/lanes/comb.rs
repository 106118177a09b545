//! Multiplication with a signed comb (Hamburg, 2012), a scalar and a point in each 64-bit lane.
//!
//! Making a point's [`Table`] takes most of the doublings, so a second multiplication of the same
//! point costs far less than a ladder.
//!
//! A scalar `k` is even, so `k + 1` is a sum of `BITS` powers of two, each with a sign. Written in
//! `TEETH` rows, every column of those signs names a table entry or its negative. Adding up the
//! columns and taking the point away once gives exactly `k` times the point. Nothing is reduced by
//! the group's order, so a point's part of low order fares as it does in the ladder.

use super::edwards::{Addend, Point};
use super::field::{Field, Woven};
use super::fraction::{Fractions, read};
use super::vector::{Vector, unroll};

/// With five, two tables no longer fit the first-level cache, and little work is saved.
const TEETH: usize = 4;
const COLUMNS: usize = 255usize.div_ceil(TEETH);
const BITS: usize = TEETH * COLUMNS;
const ENTRIES: usize = 1 << (TEETH - 1);

/// Multiples of the point in each lane. They are as public as the point.
#[derive(Clone)]
pub(super) struct Table<V> {
    /// With tooth `j` as the point times `2^(j * COLUMNS)`, entry `n` is the top tooth, plus each
    /// other tooth whose bit is set in `n`, minus the rest.
    entries: [Addend<V>; ENTRIES],
    point: Addend<V>,
}

impl<V: Vector> Table<V> {
    pub(super) fn empty() -> Self {
        V::call(
            #[inline(always)]
            || Self { entries: [[[V::zero(); 5]; 4]; ENTRIES], point: [[V::zero(); 5]; 4] },
        )
    }

    /// Fills up to `WEAVE` tables from a vector's worth of points each. Returns a bit for each
    /// point that lies on the twist, and so has no table.
    pub(super) fn fill<F: Field<Vector = V>>(tables: &mut [Self], points: &[[u8; 32]]) -> u64 {
        V::call(
            #[inline(always)]
            || {
                let mut coordinates = Woven::new();
                for points in points.chunks(V::LANES64) {
                    coordinates.push(F::from_words(read(points)));
                }
                let mut teeth = Woven::new();
                let mut on_twist = 0;
                for (point, mask) in &Point::lift(&coordinates) {
                    for lane in 0..V::LANES64 {
                        on_twist |= (mask.lane64(lane) & 1) << (teeth.len() * V::LANES64 + lane);
                    }
                    teeth.push(*point);
                }

                // Until the entries are made, their room holds each lower tooth and its double.
                for tooth in 0..TEETH - 1 {
                    for doublings in 0..COLUMNS {
                        for (table, point) in tables.iter_mut().zip(&mut teeth) {
                            if doublings < 2 {
                                table.entries[2 * tooth + doublings] = point.extend().to_addend();
                            }
                            point.double();
                        }
                    }
                }
                for (table, top_tooth) in tables.iter_mut().zip(&mut teeth) {
                    table.combine_teeth(top_tooth);
                }
                on_twist
            },
        )
    }

    /// Visits the entries in Gray-code order, where each differs from the last by one tooth's sign.
    #[inline(always)]
    fn combine_teeth<F: Field<Vector = V>>(&mut self, sum: &mut Point<F>) {
        self.point = self.entries[0];
        let mut doubled_teeth = [self.point; TEETH - 1];
        for tooth in 0..TEETH - 1 {
            sum.set_sum(&sum.extend(), &self.entries[2 * tooth], V::splat64(u64::MAX));
            doubled_teeth[tooth] = self.entries[2 * tooth + 1];
        }
        for step in 0..ENTRIES {
            let entry = step ^ (step >> 1);
            let tooth = step.trailing_ones() as usize;
            let extended = sum.extend();
            self.entries[entry] = extended.to_addend();
            if let Some(doubled) = doubled_teeth.get(tooth) {
                let negative = (entry as u64 >> tooth & 1).wrapping_neg();
                sum.set_sum(&extended, doubled, V::splat64(negative));
            }
        }
    }

    /// Puts what `source` has in lane `from` into lane `to`.
    pub(super) fn copy_lane(&mut self, to: usize, source: &Self, from: usize) {
        V::call(
            #[inline(always)]
            || {
                let mut mask = [[0; 8]; 8];
                mask[to] = [0xff; 8];
                let mask = V::load(mask.as_flattened());
                let ours = self.entries.iter_mut().chain([&mut self.point]);
                for (ours, theirs) in ours.zip(source.entries.iter().chain([&source.point])) {
                    for (ours, theirs) in
                        ours.as_flattened_mut().iter_mut().zip(theirs.as_flattened())
                    {
                        *ours = mask.choose(V::splat64(theirs.lane64(from)), *ours);
                    }
                }
            },
        )
    }

    /// Each lane's entry for one column of its signs, and a mask of where to negate that. All
    /// entries are read in full, whatever the signs.
    fn select(&self, signs: &[V; 4], column: usize, entry: &mut Addend<V>) -> V {
        V::call(
            #[inline(always)]
            || {
                let negative = is_minus(signs, (TEETH - 1) * COLUMNS + column);
                let mut masks = [V::splat64(u64::MAX); ENTRIES];
                for tooth in 0..TEETH - 1 {
                    let clear = is_minus(signs, tooth * COLUMNS + column).xor(negative);
                    for lower in 0..1 << tooth {
                        let either = masks[lower];
                        masks[lower] = either.and(clear);
                        masks[lower + (1 << tooth)] = either.xor(masks[lower]);
                    }
                }
                for half in [0, 2] {
                    let mut limbs = [V::zero(); 10];
                    for (candidate, mask) in self.entries.iter().zip(&masks) {
                        // Unpinned, a mask could become a branch or a load that skips lanes.
                        let mask = mask.pinned();
                        unroll!(i < 10, {
                            limbs[i] =
                                limbs[i].or(mask.and(candidate[half + i / 5][i % 5])).pinned();
                        });
                    }
                    unroll!(i < 10, {
                        entry[half + i / 5][i % 5] = limbs[i];
                    });
                }
                negative
            },
        )
    }
}

/// Multiplies each table's points by a vector's worth of scalars, for up to `WEAVE` tables.
pub(super) fn multiply<V: Vector, F: Field<Vector = V>>(
    tables: &[&Table<V>],
    scalars: &[[u8; 32]],
    products: &mut Fractions<F>,
) {
    V::call(
        #[inline(always)]
        || {
            let mut sums = Woven::new();
            let mut signs = Woven::new();
            for scalars in scalars.chunks(V::LANES64) {
                sums.push(Point::<F>::identity());
                signs.push(to_signs::<V>(read(scalars)));
            }
            let mut entry = tables[0].point;
            for column in (0..COLUMNS).rev() {
                if column < COLUMNS - 1 {
                    sums.iter_mut().for_each(Point::double);
                }
                for ((sum, signs), table) in sums.iter_mut().zip(&signs).zip(tables) {
                    let extended = sum.extend();
                    let negative = table.select(signs, column, &mut entry);
                    sum.set_sum(&extended, &entry, negative);
                }
            }
            for (sum, table) in sums.iter_mut().zip(tables) {
                sum.set_sum(&sum.extend(), &table.point, V::splat64(u64::MAX));
                products.push(sum.u_coordinate());
            }
        },
    )
}

/// A one for each power of two that is added in `scalar + 1`, and a zero for each that is taken
/// away. That number is `scalar / 2 + 2^(BITS - 1)`.
#[inline(always)]
fn to_signs<V: Vector>(scalar: [V; 4]) -> [V; 4] {
    let mut signs = scalar;
    unroll!(i in [0 1 2] {
        signs[i] = scalar[i].shr64(1).or(scalar[i + 1].shl64(63));
    });
    signs[3] = scalar[3].shl64(1).shr64(2).or(V::splat64(1 << ((BITS - 1) % 64)));
    signs
}

#[inline(always)]
fn is_minus<V: Vector>(signs: &[V; 4], bit: usize) -> V {
    let one = V::splat64(1);
    signs[bit / 64 % 4].shr64(bit as u32 % 64).and(one).sub64(one).pinned()
}
