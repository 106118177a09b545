//! The items that are due, drawn in uniformly random order.
//!
//! Drawing needs an array, and one with room for every item would cost four more bytes for each.
//! So a crowd too large for a small array is dealt at random into piles, which are linked lists,
//! and the piles are drawn from one after another. This is the Rao-Sandelius shuffle.

use crate::entries::{Entries, Index, List};

/// The length of the array.
const HAND: usize = 1024;

/// The mean size of a pile when the whole wheel is due: so far below `HAND` that a pile fits.
const PILE: usize = HAND / 2;

#[derive(Debug)]
pub(crate) struct ReadySet {
    hand: Vec<Index>,
    piles: Box<[List]>,
    /// Only the piles before this one can hold anything.
    piles_left: usize,
    len: usize,
}

impl ReadySet {
    pub(crate) fn new(capacity: usize) -> Self {
        let piles = vec![List::EMPTY; capacity.div_ceil(PILE)].into();
        Self { hand: Vec::with_capacity(HAND), piles, piles_left: 0, len: 0 }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub(crate) fn add<T>(
        &mut self,
        index: Index,
        entries: &mut Entries<T>,
        random: &mut impl FnMut() -> u32,
    ) {
        self.len += 1;
        if self.piles_left == 0 && self.hand.len() < HAND {
            self.hand.push(index);
            return;
        }
        if self.piles_left == 0 {
            self.piles_left = self.piles.len();
        }
        for index in self.hand.drain(..).chain([index]) {
            let pile = &mut self.piles[below(self.piles_left, random)];
            *pile = entries.prepend(index, *pile);
        }
    }

    pub(crate) fn draw<T>(
        &mut self,
        entries: &Entries<T>,
        random: &mut impl FnMut() -> u32,
    ) -> Option<Index> {
        self.len = self.len.checked_sub(1)?;
        while self.hand.is_empty() {
            self.pick_up_pile(entries);
        }
        if self.len == 0 {
            self.piles_left = 0;
        }
        Some(self.hand.swap_remove(below(self.hand.len(), random)))
    }

    fn pick_up_pile<T>(&mut self, entries: &Entries<T>) {
        let pile = &mut self.piles[self.piles_left - 1];
        while self.hand.len() < HAND
            && let Some((index, rest)) = entries.split(*pile)
        {
            self.hand.push(index);
            *pile = rest;
        }
        if pile.is_empty() {
            self.piles_left -= 1;
        }
    }
}

/// A number below `bound`. The usual tick holds one item, and that costs no randomness.
fn below(bound: usize, random: &mut impl FnMut() -> u32) -> usize {
    if bound == 1 { 0 } else { ((u64::from(random()) * bound as u64) >> 32) as usize }
}
