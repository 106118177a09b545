//! The Montgomery ladder of RFC 7748, a scalar and a point in each 64-bit lane.

use arrayvec::ArrayVec;

use super::field::Field;
use super::fraction::{Fraction, read, write_quotients};
use super::vector::Vector;

/// How many vectors climb together and share an inversion. Their state fits the first-level cache.
const GROUP: usize = 8;

/// (486662 - 2) / 4, from the curve's equation.
const A24: u32 = 121_665;
/// Scalars are multiples of the cofactor, so their lowest bits call for doublings alone.
const COFACTOR_BITS: usize = 3;

/// Multiplies points by their scalars.
pub(super) fn multiply<F: Field>(scalars: &[[u8; 32]], points: &mut [[u8; 32]]) {
    let group = GROUP * F::Vector::LANES64;
    for (scalars, points) in scalars.chunks(group).zip(points.chunks_mut(group)) {
        multiply_group::<F>(scalars, points);
    }
}

#[inline(never)]
fn multiply_group<F: Field>(scalars: &[[u8; 32]], points: &mut [[u8; 32]]) {
    let lanes = F::Vector::LANES64;
    // Filled in place: `collect` would copy them, and double the depth of stack to wipe.
    let mut ladders = ArrayVec::<Ladder<F>, GROUP>::new();
    ladders.extend(scalars.chunks(lanes).zip(points.chunks(lanes)).map(Ladder::new));

    // A step ends in a chain of dependent instructions. Taking the ladders in turn gives the CPU
    // the start of another ladder's step to overlap it with.
    for bit in (COFACTOR_BITS..255).rev() {
        for ladder in &mut ladders {
            ladder.step(bit);
        }
    }
    let mut fractions = ArrayVec::<Fraction<F>, GROUP>::new();
    fractions.extend(ladders.iter().map(Ladder::finish));
    write_quotients(&mut fractions, points);
}

/// A projective u-coordinate, `x / z`.
#[derive(Clone, Copy)]
struct Point<F: Field> {
    x: F::Product,
    z: F::Product,
}

/// Two multiples of `base` that differ by `base`.
struct Ladder<F: Field> {
    base: F,
    /// The result of the last doubling, and of the last addition.
    doubled: Point<F>,
    added: Point<F>,
    /// The last bit taken, as a mask. Where it is set, `added` is the smaller multiple.
    last_bit: F::Vector,
    scalar: [F::Vector; 4],
}

impl<F: Field> Ladder<F> {
    fn new((scalars, points): (&[[u8; 32]], &[[u8; 32]])) -> Self {
        F::Vector::call(
            #[inline(always)]
            || {
                let base = F::from_words(read(points));
                let zero = F::small(0).as_product();
                let one = F::small(1).as_product();
                Self {
                    base,
                    doubled: Point { x: one, z: zero },
                    added: Point { x: base.as_product(), z: one },
                    last_bit: F::Vector::zero(),
                    scalar: read(scalars),
                }
            },
        )
    }

    /// Addition does not care which point is which, so nothing is swapped: the scalar only chooses
    /// what is doubled.
    fn step(&mut self, bit: usize) {
        F::Vector::call(
            #[inline(always)]
            || {
                let word = self.scalar[bit / 64 % 4].shr64(bit as u32 % 64);
                let this_bit = F::Vector::zero().sub64(word.and(F::Vector::splat64(1)));
                let changed = this_bit.xor(std::mem::replace(&mut self.last_bit, this_bit));

                let (a, b) = self.doubled.sum_and_difference();
                let (c, d) = self.added.sum_and_difference();
                let da = d.mul(&a);
                let cb = c.mul(&b);
                let sum = F::choose(changed, &c, &a);
                let difference = F::choose(changed, &d, &b);
                self.added.x = F::sum(&da, &cb).square();
                let unscaled = F::carry(&F::difference(&da, &cb).square());
                self.doubled = Point::double(&sum, &difference);
                self.added.z = self.base.mul(&unscaled);
            },
        )
    }

    fn finish(&self) -> Fraction<F> {
        F::Vector::call(
            #[inline(always)]
            || {
                let (a, b) = self.doubled.sum_and_difference();
                let (c, d) = self.added.sum_and_difference();
                let mut sum = F::choose(self.last_bit, &c, &a);
                let mut difference = F::choose(self.last_bit, &d, &b);
                for _ in 0..COFACTOR_BITS {
                    (sum, difference) = Point::double(&sum, &difference).sum_and_difference();
                }
                // These are 2x and 2z, which have the same quotient.
                let sum = sum.as_product();
                let difference = difference.as_product();
                Fraction::new(&F::sum(&sum, &difference), &F::difference(&sum, &difference))
            },
        )
    }
}

impl<F: Field> Point<F> {
    #[inline(always)]
    fn sum_and_difference(&self) -> (F, F) {
        (F::sum(&self.x, &self.z), F::difference(&self.x, &self.z))
    }

    /// Twice the point that has this `x + z` and `x - z`.
    #[inline(always)]
    fn double(sum: &F, difference: &F) -> Self {
        let aa = sum.square();
        let bb = difference.square();
        let e = F::difference(&aa, &bb);
        let aa = F::carry(&aa);
        let bb = F::carry(&bb);
        let scaled = F::carry(&e.scale_add(A24, &aa));
        Self { x: aa.mul(&bb), z: e.mul(&scaled) }
    }
}
