//! What each message waits for, so that a review looks only at those that can move.

use std::collections::{BTreeMap, BTreeSet};

use loopmix_base::clock::Moment;

use crate::OutboxId;

#[derive(Clone, Copy, Debug)]
pub(super) enum Wait {
    Until(Moment),
    /// For a departure or a change of the topology, either of which [wakes](Agenda::wake) it.
    News,
    /// For a link on which mail gets through.
    Link,
    /// For other messages' spares to leave.
    RoomForSpares,
}

#[derive(Default)]
pub(super) struct Agenda {
    times: BTreeMap<OutboxId, Moment>,
    by_time: BTreeSet<(Moment, OutboxId)>,
    for_link: BTreeSet<OutboxId>,
    for_room: BTreeSet<OutboxId>,
}

impl Agenda {
    /// Has a message `wait`, but not beyond its `limit`.
    pub(super) fn set(&mut self, id: OutboxId, wait: Wait, mut limit: Option<Moment>) {
        self.remove(id);
        match wait {
            Wait::Until(time) => limit = Some(limit.map_or(time, |limit| limit.min(time))),
            Wait::News => {}
            Wait::Link => _ = self.for_link.insert(id),
            Wait::RoomForSpares => _ = self.for_room.insert(id),
        }
        if let Some(time) = limit {
            self.times.insert(id, time);
            self.by_time.insert((time, id));
        }
    }

    pub(super) fn wake(&mut self, id: OutboxId) {
        self.set(id, Wait::Until(Moment::default()), None);
    }

    pub(super) fn remove(&mut self, id: OutboxId) {
        if let Some(time) = self.times.remove(&id) {
            self.by_time.remove(&(time, id));
        }
        self.for_link.remove(&id);
        self.for_room.remove(&id);
    }

    pub(super) fn next_time(&self) -> Option<Moment> {
        self.by_time.first().map(|&(time, _)| time)
    }

    /// The messages whose wait is over, oldest first. Those that wait for room are not among them.
    pub(super) fn due(&self, now: Moment, can_send: bool) -> BTreeSet<OutboxId> {
        let timed = self.by_time.iter().take_while(|&&(time, _)| time <= now).map(|&(_, id)| id);
        timed.chain(self.for_link.iter().copied().take_while(|_| can_send)).collect()
    }

    pub(super) fn take_first_for_room(&mut self) -> Option<OutboxId> {
        self.for_room.pop_first()
    }
}
