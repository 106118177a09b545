//! The fragments that are ready to leave, and the order in which messages take turns.

use std::collections::{BTreeMap, VecDeque};

use loopmix_protocol::{Epoch, Topology};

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

/// No message's queue is empty.
#[derive(Default)]
pub(crate) struct ReadyQueue {
    messages: BTreeMap<OutboxId, VecDeque<Outgoing>>,
    /// Turns go to the shortest message and to the oldest alternately, so that neither waits long.
    is_shortests_turn: bool,
}

impl ReadyQueue {
    pub(crate) fn push(&mut self, fragment: Outgoing) {
        self.messages.entry(fragment.id).or_default().push_back(fragment);
    }

    /// Takes back a fragment that could not be sent.
    pub(crate) fn put_back(&mut self, fragment: Outgoing) {
        self.messages.entry(fragment.id).or_default().push_front(fragment);
    }

    /// Adds `fragments`, and then removes all those of the messages that have `ended`.
    pub(crate) fn update(&mut self, fragments: Vec<Outgoing>, ended: Vec<OutboxId>) {
        fragments.into_iter().for_each(|fragment| self.push(fragment));
        for id in ended {
            self.messages.remove(&id);
        }
    }

    /// Removes the replies whose next block had its last epoch before `epoch`, and returns them.
    pub(crate) fn remove_expired(&mut self, epoch: Epoch) -> Vec<OutboxId> {
        let is_expired = |_: &_, queue: &mut VecDeque<Outgoing>| match &queue[0].via {
            Via::Block(slot) => slot.last_epoch() < Some(epoch),
            Via::Address(_) => false,
        };
        self.messages.extract_if(.., is_expired).map(|(id, _)| id).collect()
    }

    /// The messages whose next fragment `topology` gives no way for.
    pub(crate) fn stranded(&self, topology: &Topology) -> impl Iterator<Item = OutboxId> {
        self.messages.iter().filter(|(_, queue)| !queue[0].can_go(topology)).map(|(id, _)| *id)
    }

    pub(crate) fn is_stranded(&self, id: OutboxId, topology: &Topology) -> bool {
        self.messages.get(&id).is_some_and(|queue| !queue[0].can_go(topology))
    }

    pub(crate) fn pop(&mut self, topology: &Topology) -> Option<Outgoing> {
        self.is_shortests_turn = !self.is_shortests_turn;
        let rank = |queue: &&mut VecDeque<Outgoing>| match self.is_shortests_turn {
            true => (queue[0].priority.max(Priority::Mail), queue.len()),
            false => (queue[0].priority, 0),
        };
        let queue = self
            .messages
            .values_mut()
            .filter(|queue| queue[0].can_go(topology))
            .min_by_key(rank)?;
        let fragment = queue.pop_front()?;
        if queue.is_empty() {
            self.messages.remove(&fragment.id);
        }
        Some(fragment)
    }
}
