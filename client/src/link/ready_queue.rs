//! The fragments that are ready to leave, and the order in which messages take turns.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use loopmix_protocol::Topology;

use crate::OutboxId;
use crate::exchange::{Outgoing, Priority, Via};

impl Outgoing {
    fn can_go(&self, topology: &Topology) -> bool {
        match &self.via {
            Via::Address(address) => topology.provider(&address.provider).is_some(),
            Via::Block(slot) => slot.works_in(topology.epoch()),
        }
    }
}

/// A message's place in an order. The lowest goes first.
type Rank = (Priority, usize, OutboxId);

/// No message's queue is empty.
#[derive(Default)]
pub(crate) struct ReadyQueue {
    messages: BTreeMap<OutboxId, VecDeque<Outgoing>>,
    /// Turns go to the oldest message and to the shortest alternately, so that neither waits long.
    orders: [BTreeSet<Rank>; 2],
    is_shortests_turn: bool,
}

/// A message's rank by age, and by length.
fn ranks(queue: &VecDeque<Outgoing>) -> impl Iterator<Item = Rank> + use<> {
    let ranks = queue.front().map(|&Outgoing { id, priority, .. }| {
        [(priority, 0, id), (priority.max(Priority::Mail), queue.len(), id)]
    });
    ranks.into_iter().flatten()
}

impl ReadyQueue {
    pub(crate) fn push(&mut self, fragment: Outgoing) {
        self.change(fragment.id, |queue| queue.push_back(fragment));
    }

    /// Takes back a fragment that could not be sent.
    pub(crate) fn put_back(&mut self, fragment: Outgoing) {
        self.change(fragment.id, |queue| queue.push_front(fragment));
    }

    /// Adds `fragments`, and then removes all those of the messages that are `recalled`.
    pub(crate) fn update(&mut self, fragments: Vec<Outgoing>, recalled: Vec<OutboxId>) {
        fragments.into_iter().for_each(|fragment| self.push(fragment));
        recalled.into_iter().for_each(|id| self.remove(id));
    }

    pub(crate) fn remove(&mut self, id: OutboxId) {
        self.change(id, VecDeque::clear);
    }

    /// Whether `topology` gives no way for a message's next fragment.
    pub(crate) fn is_stranded(&self, id: OutboxId, topology: &Topology) -> bool {
        self.messages.get(&id).is_some_and(|queue| !queue[0].can_go(topology))
    }

    /// It skips stranded messages, which the mail agent soon recalls.
    pub(crate) fn pop(&mut self, topology: &Topology) -> Option<Outgoing> {
        self.is_shortests_turn = !self.is_shortests_turn;
        let mut ids = self.orders[usize::from(self.is_shortests_turn)].iter().map(|rank| rank.2);
        let id = ids.find(|&id| !self.is_stranded(id, topology))?;
        self.change(id, VecDeque::pop_front)
    }

    fn change<T>(&mut self, id: OutboxId, change: impl FnOnce(&mut VecDeque<Outgoing>) -> T) -> T {
        let queue = self.messages.entry(id).or_default();
        for (order, rank) in self.orders.iter_mut().zip(ranks(queue)) {
            order.remove(&rank);
        }
        let result = change(queue);
        for (order, rank) in self.orders.iter_mut().zip(ranks(queue)) {
            order.insert(rank);
        }
        if queue.is_empty() {
            self.messages.remove(&id);
        }
        result
    }
}
