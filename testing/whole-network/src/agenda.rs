//! What is to happen, in order of time.

use std::collections::BTreeMap;

use loopmix_base::clock::Moment;

/// Events of one moment keep the order in which they were added.
pub(crate) struct Agenda<E> {
    events: BTreeMap<Ticket, E>,
    added: u64,
}

/// Names an event until it happens.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket {
    pub(crate) time: Moment,
    number: u64,
}

impl<E> Agenda<E> {
    pub(crate) fn new() -> Self {
        Self { events: BTreeMap::new(), added: 0 }
    }

    pub(crate) fn add(&mut self, time: Moment, event: E) -> Ticket {
        self.added += 1;
        let ticket = Ticket { time, number: self.added };
        self.events.insert(ticket, event);
        ticket
    }

    pub(crate) fn cancel(&mut self, ticket: Ticket) {
        self.events.remove(&ticket);
    }

    /// Takes the first event, unless it is after `end`.
    pub(crate) fn next_until(&mut self, end: Moment) -> Option<(Moment, E)> {
        let first = self.events.first_entry().filter(|first| first.key().time <= end)?;
        Some((first.key().time, first.remove()))
    }
}
