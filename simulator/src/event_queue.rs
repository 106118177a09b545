//! The event queue of a discrete-event simulation: a binary min-heap, ordered by time.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

/// Pending events. The heap holds the bits of each time, which sort as non-negative floats do.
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

    /// Removes the next event, if it comes before `end`.
    pub(crate) fn next_before(&mut self, end: f64) -> Option<(f64, Event)> {
        let &Reverse((bits, slot)) =
            self.events.peek().filter(|next| f64::from_bits(next.0.0) < end)?;
        self.events.pop();
        self.free.push(slot);
        Some((f64::from_bits(bits), self.slots[slot].take()?))
    }
}
