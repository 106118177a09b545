//! Where authenticated packets wait to be unwrapped, in a line for each neighbour.
//!
//! Left in the receive ring, excess packets would be dropped at random, and one neighbour's flood
//! would cost the others in proportion. Receiving is cheap beside unwrapping, so a worker empties
//! the ring into here instead. The lines are served in turn, and the longest gives way.

use std::collections::VecDeque;

pub(crate) const CAPACITY: usize = loopmix_sizing::frames::WAITING as usize;

const END: u16 = u16::MAX;

/// Whose packets these are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Line(u8);

impl Line {
    /// A provider's users have one line between them. Their own limits keep them fair.
    pub(crate) const USERS: Self = Self(u8::MAX);

    /// The line of the neighbour with this place in its layer. Beyond 255 neighbours, some share.
    pub(crate) fn of_neighbour(place: usize) -> Self {
        Self((place % usize::from(u8::MAX)) as u8)
    }
}

#[derive(Clone, Copy, Default)]
struct Ends {
    first: u16,
    last: u16,
    len: usize,
}

pub(crate) struct Lobby<T> {
    /// Each with the next seat of its line, or the next free one.
    seats: Vec<(Option<T>, u16)>,
    free: u16,
    lines: [Ends; 256],
    /// The lines that are not empty, next to be served first.
    turns: VecDeque<Line>,
    len: usize,
}

impl<T> Lobby<T> {
    pub(crate) fn new() -> Self {
        let next = |seat: usize| if seat + 1 < CAPACITY { seat as u16 + 1 } else { END };
        let seats = (0..CAPACITY).map(|seat| (None, next(seat))).collect();
        Self {
            seats,
            free: 0,
            lines: [Ends::default(); 256],
            turns: VecDeque::with_capacity(256),
            len: 0,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// Whether the lobby is full and `line` has its share. A packet can be refused on this before it
    /// is authenticated, since only authentic ones make a line long.
    pub(crate) fn refuses(&self, line: Line) -> bool {
        self.len == CAPACITY && self.ends(line).len * self.turns.len() >= CAPACITY
    }

    /// Returns the oldest item of the longest line, if one had to go.
    pub(crate) fn push(&mut self, line: Line, item: T) -> Option<T> {
        let ousted = if self.len == CAPACITY { self.oust() } else { None };
        let seat = self.free;
        self.free = std::mem::replace(&mut self.seats[usize::from(seat)], (Some(item), END)).1;
        let ends = &mut self.lines[usize::from(line.0)];
        if ends.len == 0 {
            ends.first = seat;
            self.turns.push_back(line);
        } else {
            self.seats[usize::from(ends.last)].1 = seat;
        }
        (ends.last, ends.len, self.len) = (seat, ends.len + 1, self.len + 1);
        ousted
    }

    pub(crate) fn pop(&mut self) -> Option<T> {
        let line = self.turns.pop_front()?;
        if self.ends(line).len > 1 {
            self.turns.push_back(line);
        }
        self.take_first(line)
    }

    /// A full lobby has more items than lines, so this never empties one.
    fn oust(&mut self) -> Option<T> {
        let longest = *self.turns.iter().max_by_key(|&&line| self.ends(line).len)?;
        self.take_first(longest)
    }

    fn take_first(&mut self, line: Line) -> Option<T> {
        let ends = &mut self.lines[usize::from(line.0)];
        let (item, next) =
            std::mem::replace(&mut self.seats[usize::from(ends.first)], (None, self.free));
        (self.free, ends.first, ends.len, self.len) =
            (ends.first, next, ends.len - 1, self.len - 1);
        item
    }

    fn ends(&self, line: Line) -> &Ends {
        &self.lines[usize::from(line.0)]
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};
    use rand_xoshiro::Xoshiro256PlusPlus;

    use super::*;

    #[test]
    fn every_line_is_a_queue_and_nothing_is_lost() {
        let (mut lobby, mut rng) = (Lobby::new(), Xoshiro256PlusPlus::seed_from_u64(1));
        let mut model = vec![VecDeque::new(); 255];
        for step in 0..100_000 {
            let filling = step % 20_000 < 10_000;
            let gone = if rng.random_bool(if filling { 0.8 } else { 0.2 }) {
                let line = rng.random_range(0..255usize).min(rng.random_range(0..255));
                let longest = model.iter().map(VecDeque::len).max();
                let ousted = lobby.push(Line::of_neighbour(line), (line, step));
                assert!(ousted.is_none_or(|(from, _)| Some(model[from].len()) == longest));
                model[line].push_back(step);
                ousted
            } else {
                lobby.pop()
            };
            gone.inspect(|&(line, number)| assert_eq!(model[line].pop_front(), Some(number)));
            assert_eq!(lobby.len(), model.iter().map(VecDeque::len).sum::<usize>());
        }
    }

    #[test]
    fn a_flood_neither_drops_nor_delays_a_quiet_neighbour() {
        let (mut lobby, flood, quiet) = (Lobby::new(), Line::of_neighbour(0), Line::USERS);
        for _ in 0..100 {
            (0..500).for_each(|_| assert_ne!(lobby.push(flood, flood), Some(quiet)));
            assert!(!lobby.refuses(quiet) && lobby.refuses(flood) == (lobby.len() == CAPACITY));
            (0..20).for_each(|_| assert_ne!(lobby.push(quiet, quiet), Some(quiet)));
            assert_eq!((0..64).filter(|_| lobby.pop() == Some(quiet)).count(), 20);
        }
    }
}
