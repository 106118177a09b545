//! Round-robin fair queueing with longest-queue drop (Nagle, RFC 970). Authenticated packets wait
//! here to be unwrapped, in a flow for each neighbour.
//!
//! Left in the receive ring, excess packets would be dropped at random, and one neighbour's flood
//! would cost the others in proportion. Receiving is cheap beside unwrapping, so a worker empties
//! the ring into here instead. The flows are served in turn, and the longest gives way.

use std::collections::VecDeque;

const CAPACITY: usize = loopmix_os::sizing::frames::WAITING as usize;

const END: u16 = u16::MAX;

/// Whose packets these are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Flow(u8);

impl Flow {
    /// A provider's users have one flow between them. Their own limits keep them fair.
    pub(crate) const USERS: Self = Self(u8::MAX);

    /// The flow of the neighbour with this place in its layer. Beyond 255 neighbours, some share.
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

pub(crate) struct FairQueue<T> {
    /// Each with the next slot of its flow, or the next free one.
    slots: Vec<(Option<T>, u16)>,
    free: u16,
    flows: [Ends; 256],
    /// The flows that are not empty, next to be served first.
    turns: VecDeque<Flow>,
    len: usize,
}

impl<T> FairQueue<T> {
    pub(crate) fn new() -> Self {
        let next = |slot: usize| if slot + 1 < CAPACITY { slot as u16 + 1 } else { END };
        let slots = (0..CAPACITY).map(|slot| (None, next(slot))).collect();
        Self {
            slots,
            free: 0,
            flows: [Ends::default(); 256],
            turns: VecDeque::with_capacity(256),
            len: 0,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// The oldest item of each flow.
    pub(crate) fn heads(&self) -> impl Iterator<Item = &T> {
        self.turns
            .iter()
            .filter_map(|&flow| self.slots[usize::from(self.ends(flow).first)].0.as_ref())
    }

    /// Whether the fair queue is full and `flow` has its share. A packet can be refused on this
    /// before it is authenticated, since only authentic ones make a flow long.
    pub(crate) fn refuses(&self, flow: Flow) -> bool {
        self.len == CAPACITY && self.ends(flow).len * self.turns.len() >= CAPACITY
    }

    /// Returns the oldest item of the longest flow, if one had to go.
    pub(crate) fn push(&mut self, flow: Flow, item: T) -> Option<T> {
        let evicted = if self.len == CAPACITY { self.evict() } else { None };
        let slot = self.free;
        self.free = std::mem::replace(&mut self.slots[usize::from(slot)], (Some(item), END)).1;
        let ends = &mut self.flows[usize::from(flow.0)];
        if ends.len == 0 {
            ends.first = slot;
            self.turns.push_back(flow);
        } else {
            self.slots[usize::from(ends.last)].1 = slot;
        }
        ends.last = slot;
        ends.len += 1;
        self.len += 1;
        evicted
    }

    pub(crate) fn pop(&mut self) -> Option<T> {
        let flow = self.turns.pop_front()?;
        if self.ends(flow).len > 1 {
            self.turns.push_back(flow);
        }
        self.take_first(flow)
    }

    /// A full fair queue has more items than flows, so this never empties one.
    fn evict(&mut self) -> Option<T> {
        let longest = *self.turns.iter().max_by_key(|&&flow| self.ends(flow).len)?;
        self.take_first(longest)
    }

    fn take_first(&mut self, flow: Flow) -> Option<T> {
        let ends = &mut self.flows[usize::from(flow.0)];
        let (item, next) =
            std::mem::replace(&mut self.slots[usize::from(ends.first)], (None, self.free));
        self.free = ends.first;
        ends.first = next;
        ends.len -= 1;
        self.len -= 1;
        item
    }

    fn ends(&self, flow: Flow) -> &Ends {
        &self.flows[usize::from(flow.0)]
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};
    use rand_xoshiro::Xoshiro256PlusPlus;

    use super::*;

    #[test]
    fn every_flow_is_a_queue_and_nothing_is_lost() {
        let mut fair_queue = FairQueue::new();
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
        let mut model = vec![VecDeque::new(); 255];
        for step in 0..100_000 {
            let filling = step % 20_000 < 10_000;
            let gone = if rng.random_bool(if filling { 0.8 } else { 0.2 }) {
                let flow = rng.random_range(0..255usize).min(rng.random_range(0..255));
                let longest = model.iter().map(VecDeque::len).max();
                let evicted = fair_queue.push(Flow::of_neighbour(flow), (flow, step));
                assert!(evicted.is_none_or(|(from, _)| Some(model[from].len()) == longest));
                model[flow].push_back(step);
                evicted
            } else {
                fair_queue.pop()
            };
            gone.inspect(|&(flow, number)| assert_eq!(model[flow].pop_front(), Some(number)));
            assert_eq!(fair_queue.len(), model.iter().map(VecDeque::len).sum::<usize>());
        }
    }

    #[test]
    fn a_flood_neither_drops_nor_delays_a_quiet_neighbour() {
        let mut fair_queue = FairQueue::new();
        let flood = Flow::of_neighbour(0);
        let quiet = Flow::USERS;
        for _ in 0..100 {
            (0..500).for_each(|_| assert_ne!(fair_queue.push(flood, flood), Some(quiet)));
            assert!(
                !fair_queue.refuses(quiet)
                    && fair_queue.refuses(flood) == (fair_queue.len() == CAPACITY)
            );
            (0..20).for_each(|_| assert_ne!(fair_queue.push(quiet, quiet), Some(quiet)));
            assert_eq!((0..64).filter(|_| fair_queue.pop() == Some(quiet)).count(), 20);
        }
    }
}
