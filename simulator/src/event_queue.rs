//! What every simulation is made of: exponential times, and events in their order.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use rand_distr::{Distribution, Exp1, Poisson};

/// Fast and predictable, which is right here and nowhere in a real node.
pub type Random = rand_xoshiro::Xoshiro256PlusPlus;

/// An exponential time. At rate zero it is infinite.
pub(crate) fn gap(rate: f64, random: &mut Random) -> f64 {
    let factor: f64 = Exp1.sample(random);
    if rate > 0.0 { factor / rate } else { f64::INFINITY }
}

/// The size of a steady Poisson mix's pool.
pub(crate) fn pool_size(mean: f64, random: &mut Random) -> usize {
    Poisson::new(mean).map_or(0, |poisson| poisson.sample(random) as usize)
}

/// Events that have yet to happen. Times are not negative, so their bits sort as they do.
pub(crate) struct EventQueue<Event> {
    events: BinaryHeap<Reverse<(u64, usize)>>,
    slots: Vec<Option<Event>>,
    free: Vec<usize>,
}

impl<Event> EventQueue<Event> {
    pub(crate) fn new() -> Self {
        Self { events: BinaryHeap::new(), slots: Vec::new(), free: Vec::new() }
    }

    pub(crate) fn add(&mut self, time: f64, event: Event) {
        let slot = self.free.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() - 1
        });
        self.slots[slot] = Some(event);
        self.events.push(Reverse((time.to_bits(), slot)));
    }

    /// The next event, if it comes before `end`.
    pub(crate) fn next_before(&mut self, end: f64) -> Option<(f64, Event)> {
        let &Reverse((bits, slot)) =
            self.events.peek().filter(|next| f64::from_bits(next.0.0) < end)?;
        self.events.pop();
        self.free.push(slot);
        Some((f64::from_bits(bits), self.slots[slot].take()?))
    }
}
