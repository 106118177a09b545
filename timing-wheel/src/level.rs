//! One ring of slots. Slots are numbered from tick zero on, and wrap around the ring.

use crate::Tick;
use crate::entries::{Entries, Index, List};

/// Each level's slots are `1 << STEP_BITS` times as wide as those of the level below.
const STEP_BITS: u32 = 12;

/// Enough to cover every tick.
pub(crate) const LEVELS: usize = u64::BITS.div_ceil(STEP_BITS) as usize;

/// Room for the current and the next slot of the level above.
const SLOTS: usize = 2 << STEP_BITS;

const WORDS: usize = SLOTS / 64;

#[derive(Debug)]
pub(crate) struct Level {
    shift: u32,
    slots: Box<[List; SLOTS]>,
    /// A bit for each slot that holds something.
    occupied: [u64; WORDS],
    /// A bit for each word of `occupied` that is not zero.
    summary: u128,
}

impl Level {
    pub(crate) fn new(height: usize) -> Self {
        let slots = Box::new([List::EMPTY; SLOTS]);
        Self { shift: height as u32 * STEP_BITS, slots, occupied: [0; WORDS], summary: 0 }
    }

    /// The number of the slot that `tick` lies in.
    pub(crate) fn slot_of(&self, tick: Tick) -> u64 {
        tick.0 >> self.shift
    }

    /// The first tick of `slot`.
    pub(crate) fn start_of(&self, slot: u64) -> Tick {
        Tick(slot << self.shift)
    }

    /// Whether `deadline` is less than a turn of the ring after `cursor`.
    pub(crate) fn reaches(&self, cursor: Tick, deadline: Tick) -> bool {
        self.slot_of(deadline) - self.slot_of(cursor) < SLOTS as u64
    }

    pub(crate) fn push<T>(&mut self, slot: u64, index: Index, entries: &mut Entries<T>) {
        let place = slot as usize % SLOTS;
        self.slots[place] = entries.prepend(index, self.slots[place]);
        self.occupied[place / 64] |= 1 << (place % 64);
        self.summary |= 1 << (place / 64);
    }

    pub(crate) fn pop<T>(&mut self, slot: u64, entries: &Entries<T>) -> Option<Index> {
        let place = slot as usize % SLOTS;
        let (index, rest) = entries.split(self.slots[place])?;
        self.slots[place] = rest;
        if rest.is_empty() {
            self.occupied[place / 64] &= !(1 << (place % 64));
            if self.occupied[place / 64] == 0 {
                self.summary &= !(1 << (place / 64));
            }
        }
        Some(index)
    }

    /// The earliest slot that holds something. None is earlier than the cursor's.
    pub(crate) fn first_occupied(&self, cursor: Tick) -> Option<u64> {
        if self.summary == 0 {
            return None;
        }
        let current = self.slot_of(cursor);
        let here = current as usize % SLOTS;
        let rest_of_word = self.occupied[here / 64] >> (here % 64);
        if rest_of_word != 0 {
            return Some(current + u64::from(rest_of_word.trailing_zeros()));
        }
        // The search ends at the cursor's own word, whose low bits are almost a turn away.
        let next_word = here / 64 + 1;
        let skipped = self.summary.rotate_right(next_word as u32).trailing_zeros() as usize;
        let word = (next_word + skipped) % WORDS;
        let place = word * 64 + self.occupied[word].trailing_zeros() as usize;
        Some(current + ((place + SLOTS - here) % SLOTS) as u64)
    }
}
