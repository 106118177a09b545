//! The ends of a curve multiplication: from rows of bytes into lanes, and from quotients back.

use arrayvec::ArrayVec;

use super::field::{Field, invert, product};
use super::transpose::{read_words, xor_words};
use super::vector::Vector;
use crate::MAX_BATCH;

/// Enough for a batch in vectors of four lanes.
pub(super) type Fractions<F> = ArrayVec<Fraction<F>, { MAX_BATCH / 4 }>;

/// A quotient whose denominator is not zero in any lane.
pub(super) struct Fraction<F> {
    numerator: F,
    denominator: F,
}

impl<F: Field> Fraction<F> {
    /// A point of low order ends with `z = 0`, and its result is zero. It becomes 0 / 1 here,
    /// because one zero in a shared inversion would wipe out its lane in every other vector.
    #[inline(always)]
    pub(super) fn new(x: &F, z: &F) -> Self {
        let finite = z.nonzero_mask();
        Self {
            numerator: F::choose(finite, x, &F::small(0)),
            denominator: F::choose(finite, z, &F::small(1)),
        }
    }
}

/// Writes each fraction's quotients to a vector's worth of rows.
pub(super) fn write_quotients<F: Field>(fractions: &mut [Fraction<F>], rows: &mut [[u8; 32]]) {
    divide_all(fractions);
    for (fraction, rows) in fractions.iter().zip(rows.chunks_mut(F::Vector::LANES64)) {
        write(&fraction.numerator, rows);
    }
}

/// Leaves each quotient in its numerator, for one inversion and four products a fraction.
fn divide_all<F: Field>(fractions: &mut [Fraction<F>]) {
    let Some((first, others)) = fractions.split_first_mut() else { return };
    let mut denominators = first.denominator;
    for fraction in &mut *others {
        fraction.numerator = product(&fraction.numerator, &denominators);
        denominators = product(&denominators, &fraction.denominator);
    }
    let mut inverse = invert(&denominators);
    for fraction in others.iter_mut().rev() {
        fraction.numerator = product(&fraction.numerator, &inverse);
        inverse = product(&inverse, &fraction.denominator);
    }
    first.numerator = product(&first.numerator, &inverse);
}

#[inline(always)]
pub(super) fn read<V: Vector>(rows: &[[u8; 32]]) -> [V; 4] {
    let mut words = [V::zero(); 16];
    read_words::<V, 8>(rows, 0, &mut words);
    [words[0], words[1], words[2], words[3]]
}

fn write<F: Field>(element: &F, rows: &mut [[u8; 32]]) {
    F::Vector::call(
        #[inline(always)]
        || {
            let mut words = [F::Vector::zero(); 16];
            words[..4].copy_from_slice(&element.to_words());
            rows.fill([0; 32]);
            xor_words::<_, 8>(&words, rows, 0);
        },
    )
}
