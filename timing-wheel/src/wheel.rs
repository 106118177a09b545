//! The hierarchical timing wheel (Varghese and Lauck): its levels, and the cursor that moves over
//! them.

use crate::Tick;
use crate::entries::{Entries, Index};
use crate::level::{LEVELS, Level};
use crate::ready_set::ReadySet;

/// Items moved down for each item popped: more than one, so that a busy wheel stays ahead.
const MOVES_WHEN_BUSY: usize = 2;

/// Items moved down by a call that finds nothing due: a few microseconds of cache misses.
const MOVES_WHEN_IDLE: usize = 64;

/// Holds items until their deadlines. It allocates only in [`new`](Self::new).
#[derive(Debug)]
pub struct Wheel<T> {
    entries: Entries<T>,
    /// Finest first. Above the finest, the cursor's own slot is empty between calls.
    levels: [Level; LEVELS],
    /// The items of the cursor's tick, once popping them has begun.
    due: ReadySet,
    /// Every earlier tick has been emptied.
    cursor: Tick,
}

impl<T> Wheel<T> {
    /// Makes room for `capacity` items, or `u32::MAX` if that is less.
    ///
    /// Each takes 12 bytes beside an `Option<T>`, and the wheel itself about 200 KiB.
    pub fn new(capacity: usize, now: Tick) -> Self {
        let entries = Entries::new(Index::try_from(capacity).unwrap_or(Index::MAX));
        let due = ReadySet::new(entries.capacity());
        Self { entries, levels: std::array::from_fn(Level::new), due, cursor: now }
    }

    /// How many items it holds.
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Whether it holds nothing.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// How many items it can hold.
    pub fn capacity(&self) -> usize {
        self.entries.capacity()
    }

    /// Holds `item` until `deadline`, or gives it back if the wheel is full. Takes constant time.
    ///
    /// If the wheel has passed `deadline` already, the item joins the tick that it has reached.
    pub fn insert(&mut self, deadline: Tick, item: T) -> Result<(), T> {
        let index = self.entries.store(deadline, item)?;
        self.place(index);
        Ok(())
    }

    /// Takes one item of the earliest tick, with its deadline, unless that tick is after `now`.
    ///
    /// `random` chooses among the items of a tick. If their order must be secret, it has to be a
    /// cryptographic generator. While `now` is below an earlier call's, items may be held back.
    pub fn pop_due(&mut self, now: Tick, mut random: impl FnMut() -> u32) -> Option<(Tick, T)> {
        if now < self.cursor {
            return None;
        }
        loop {
            while let Some(index) = self.levels[0].pop(self.cursor.0, &self.entries) {
                self.due.add(index, &mut self.entries, &mut random);
            }
            if let Some(index) = self.due.draw(&self.entries, &mut random) {
                self.move_down_ahead(MOVES_WHEN_BUSY);
                return self.entries.remove(index);
            }
            if self.cursor == now {
                self.move_down_ahead(MOVES_WHEN_IDLE);
                return None;
            }
            self.advance_towards(now);
        }
    }

    /// When to call [`pop_due`](Self::pop_due) next; `None` if the wheel is empty.
    ///
    /// No item becomes due before this tick. It is earlier than the first deadline when distant
    /// items should start moving to a finer level, and stays in the past until they all have.
    pub fn next_deadline(&self) -> Option<Tick> {
        if !self.due.is_empty() {
            return Some(self.cursor);
        }
        let finest = self.levels[0].first_occupied(self.cursor).map(Tick);
        let moves = self.levels[1..]
            .iter()
            .filter_map(|level| Some(level.start_of(level.first_occupied(self.cursor)? - 1)));
        moves.chain(finest).min().map(|tick| tick.max(self.cursor))
    }

    /// Puts an entry on the finest level that reaches its deadline. The coarsest reaches them all.
    fn place(&mut self, index: Index) {
        let deadline = self.entries.deadline(index).max(self.cursor);
        let too_short = |level: &&Level| !level.reaches(self.cursor, deadline);
        let height = self.levels.iter().take_while(too_short).count();
        let level = &mut self.levels[height];
        level.push(level.slot_of(deadline), index, &mut self.entries);
    }

    /// Moves the cursor to the first occupied slot of any level, but not beyond `now`.
    fn advance_towards(&mut self, now: Tick) {
        let first_start = |level: &Level| Some(level.start_of(level.first_occupied(self.cursor)?));
        self.cursor = self.levels.iter().filter_map(first_start).fold(now, Tick::min);
        // These slots are empty already, unless the caller was away for the whole slot before.
        for height in 1..LEVELS {
            self.move_down(height, self.levels[height].slot_of(self.cursor), usize::MAX);
        }
    }

    /// Moves up to `budget` items out of the slots that the cursor will enter next.
    fn move_down_ahead(&mut self, mut budget: usize) {
        for height in 1..LEVELS {
            budget -= self.move_down(height, self.levels[height].slot_of(self.cursor) + 1, budget);
        }
    }

    /// Moves up to `limit` items from a slot to finer levels, and says how many there were.
    fn move_down(&mut self, height: usize, slot: u64, limit: usize) -> usize {
        let mut moved = 0;
        while moved < limit
            && let Some(index) = self.levels[height].pop(slot, &self.entries)
        {
            self.place(index);
            moved += 1;
        }
        moved
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_crowded_slot_moves_down_in_small_steps_before_it_is_due() {
        const CROWD: usize = 100 * MOVES_WHEN_IDLE;
        let deadline = Tick(1_000_000);
        let mut wheel = Wheel::new(CROWD, Tick(0));
        (0..CROWD).for_each(|item| wheel.insert(deadline, item).unwrap());

        let mut calls = 0;
        while let Some(now) = wheel.next_deadline().filter(|&next| next < deadline) {
            assert_eq!(wheel.pop_due(now, || 0), None);
            calls += 1;
        }
        assert_eq!(calls, 100);
        assert_eq!(wheel.levels[1].first_occupied(wheel.cursor), None);
    }

    #[test]
    fn a_wheel_that_is_never_idle_still_moves_items_down_ahead() {
        const TICKS: u64 = 40_000;
        let mut wheel = Wheel::new(TICKS as usize, Tick(0));
        (0..TICKS).for_each(|tick| wheel.insert(Tick(tick), ()).unwrap());
        for now in (0..TICKS).map(Tick) {
            let level = &wheel.levels[1];
            assert_ne!(level.first_occupied(wheel.cursor), Some(level.slot_of(now)));
            assert_eq!(wheel.pop_due(now, || 0), Some((now, ())));
        }
    }
}
