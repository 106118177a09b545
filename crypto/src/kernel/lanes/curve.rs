//! Which method multiplies which points: the comb where a table is used more than once, and the
//! ladder everywhere else.

use curve25519_dalek::constants::X25519_BASEPOINT;

use super::comb::{self, Table};
use super::field::{Field, Woven};
use super::fraction::{Fractions, write_quotients};
use super::ladder;
use super::vector::{MAX_LANES, Vector};
use crate::kernel::TwoProducts;
use crate::{Batch, MAX_BATCH};

/// Multiplies points once each.
pub(super) struct Curve<F: Field> {
    base_point: Vec<Table<F::Vector>>,
}

impl<F: Field> Curve<F> {
    pub(super) fn new() -> Self {
        let mut base_point = vec![Table::empty()];
        Table::fill::<F>(&mut base_point, &[X25519_BASEPOINT.0; MAX_LANES][..F::Vector::LANES64]);
        Self { base_point }
    }

    /// Whole vectors of the base point, at the end of `points`, use its table.
    pub(super) fn multiply(&self, scalars: &[[u8; 32]], points: &mut [[u8; 32]]) {
        let others = points.iter().rposition(|point| *point != X25519_BASEPOINT.0);
        let others = others.map_or(0, |last| (last + 1).next_multiple_of(F::Vector::LANES64));
        let (others, bases) = points.split_at_mut(others.min(points.len()));
        ladder::multiply::<F>(scalars, others);
        for (scalars, bases) in
            scalars[others.len()..].chunks(MAX_BATCH).zip(bases.chunks_mut(MAX_BATCH))
        {
            comb_all::<F>(|_| &self.base_point[0], scalars, bases);
        }
    }
}

/// Multiplies points twice each, with a table for every point.
pub(super) struct Combs<F: Field> {
    tables: Vec<Table<F::Vector>>,
    /// A bit for each slot whose point is on the twist. Only a hostile sender makes one.
    on_twist: u64,
}

impl<F: Field> Combs<F> {
    const LANES: usize = F::Vector::LANES64;

    pub(super) fn new() -> Self {
        Self { tables: vec![Table::empty(); MAX_BATCH / Self::LANES], on_twist: 0 }
    }

    /// Multiplies the points of `slots`. Those past the vectors that so many points need are first
    /// moved into lanes that other packets have left.
    fn multiply(&mut self, slots: &[usize], scalars: &[[u8; 32]], points: &mut [[u8; 32]]) {
        let (needed, spare) = self.tables.split_at_mut(slots.len().div_ceil(Self::LANES));
        let room = needed.len() * Self::LANES;
        let taken = slots.iter().fold(0u64, |taken, slot| taken | 1 << slot);
        let mut free = (0..room).filter(|place| taken >> place & 1 == 0);

        let mut places = Batch::new();
        let mut placed_scalars = [[0; 32]; MAX_BATCH];
        for (&slot, scalar) in slots.iter().zip(scalars) {
            let mut place = slot;
            if slot >= room {
                place = free.next().expect("there is room for every slot");
                let source = &spare[(slot - room) / Self::LANES];
                needed[place / Self::LANES].copy_lane(
                    place % Self::LANES,
                    source,
                    slot % Self::LANES,
                );
            }
            placed_scalars[place] = *scalar;
            places.push(place);
        }
        let mut products = [[0; 32]; MAX_BATCH];
        comb_all::<F>(|vector| &needed[vector], &placed_scalars[..room], &mut products[..room]);

        let twisted: Batch<_> =
            (0..slots.len()).filter(|&at| self.on_twist >> slots[at] & 1 == 1).collect();
        let scalars: Batch<_> = twisted.iter().map(|&at| scalars[at]).collect();
        let mut climbed: Batch<_> = twisted.iter().map(|&at| points[at]).collect();
        ladder::multiply::<F>(&scalars, &mut climbed);

        points.iter_mut().zip(&places).for_each(|(point, &place)| *point = products[place]);
        twisted.iter().zip(&climbed).for_each(|(&at, product)| points[at] = *product);
    }
}

impl<F: Field> TwoProducts for Combs<F> {
    fn first(&mut self, scalars: &[[u8; 32]], points: &mut [[u8; 32]]) {
        let woven = F::WEAVE * Self::LANES;
        self.on_twist = 0;
        for (number, (tables, points)) in
            self.tables.chunks_mut(F::WEAVE).zip(points.chunks(woven)).enumerate()
        {
            self.on_twist |= Table::fill::<F>(tables, points) << (number * woven);
        }
        self.multiply(&(0..points.len()).collect::<Batch<_>>(), scalars, points);
    }

    fn second(&mut self, slots: &[usize], scalars: &[[u8; 32]], points: &mut [[u8; 32]]) {
        self.multiply(slots, scalars, points);
    }
}

/// Multiplies up to a batch of scalars, each vector of them with the table of its number.
#[inline(never)]
fn comb_all<'t, F: Field<Vector: 't>>(
    table: impl Fn(usize) -> &'t Table<F::Vector>,
    scalars: &[[u8; 32]],
    products: &mut [[u8; 32]],
) {
    let mut fractions = Fractions::<F>::new();
    for scalars in scalars.chunks(F::WEAVE * F::Vector::LANES64) {
        let vectors = fractions.len()..fractions.len() + scalars.len().div_ceil(F::Vector::LANES64);
        comb::multiply(&vectors.map(&table).collect::<Woven<_>>(), scalars, &mut fractions);
    }
    write_quotients(&mut fractions, products);
}
