//! The messages that are being sent, kept up to date with what happens on the link.

use std::collections::{BTreeMap, BTreeSet};

use loopmix_base::clock::Moment;
use loopmix_crypto::Geometry;

use super::active::Active;
use crate::exchange::{Event, Outgoing};
use crate::mail::fragment;
use crate::repair::{LossHistory, Redundancy, Timing, Transfer};
use crate::store::outbox::{Purpose, Unfinished};
use crate::{OutboxEntry, OutboxId};

/// The limit on the data fragments of unfinished messages: about 30 MiB at the default packet size.
const MAX_QUEUED: usize = 32_768;

/// The messages that are being sent, and the loss that they meet.
#[derive(Default)]
pub(crate) struct Transfers {
    pub(crate) history: LossHistory,
    /// The messages that the topology gives no way for.
    pub(crate) stranded: BTreeSet<OutboxId>,
    pub(super) active: BTreeMap<OutboxId, Active>,
    /// The sum of their data fragments.
    pub(super) fragments: usize,
    pub(super) timing: Option<Timing>,
    /// What the link has not yet been given.
    pub(crate) made: Vec<Outgoing>,
    pub(crate) ended: Vec<OutboxId>,
}

impl Transfers {
    pub(super) fn start(
        &mut self,
        message: Unfinished,
        geometry: Geometry,
        now: Moment,
    ) -> OutboxId {
        let Unfinished { id, terms, content_bytes, checkpoint, repeat_at } = message;
        let count = if terms.purpose == Purpose::OldFragment {
            1
        } else {
            fragment::count(content_bytes, geometry)
        };
        let redundancy = match terms.purpose {
            Purpose::OldFragment => Redundancy::None,
            Purpose::Reply => Redundancy::Sparing,
            Purpose::Request | Purpose::Receipt => Redundancy::NoSpares,
            // Spares wait for idle turns, so a client that has none must not pile them up.
            _ if terms.receipt_name.is_some() || self.fragments > MAX_QUEUED / 2 => {
                Redundancy::NoSpares
            }
            _ => Redundancy::Full,
        };
        let transfer = Transfer::new(count, redundancy, checkpoint, now);
        self.active.insert(
            id,
            Active {
                terms,
                count,
                transfer,
                saved: checkpoint,
                has_expired: false,
                repeat_at: repeat_at.filter(|_| checkpoint.has_arrived),
                is_repeat: repeat_at.is_some(),
            },
        );
        self.fragments += count;
        id
    }

    pub(crate) fn apply(&mut self, events: Vec<Event>) {
        for event in events {
            match event {
                Event::Departed(id, at) => self.change(id, |active| active.transfer.departed(at)),
                Event::Expired(id) => self.change(id, |active| active.has_expired = true),
                Event::LoopSent(at) => self.history.sent(at),
                Event::LoopSettled(at, fate) => self.history.settle(at, fate),
                Event::LoopsStopped => self.history.loops_stopped(),
            }
        }
    }

    /// The message may have ended meanwhile.
    pub(super) fn change(&mut self, id: OutboxId, change: impl FnOnce(&mut Active)) {
        if let Some(active) = self.active.get_mut(&id) {
            change(active);
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.active.is_empty()
    }

    pub(crate) fn is_full(&self) -> bool {
        self.fragments >= MAX_QUEUED
    }

    pub(super) fn count_of(&self, purpose: Purpose) -> usize {
        self.active.values().filter(|active| active.terms.purpose == purpose).count()
    }

    pub(crate) fn packets_left(&self) -> usize {
        self.active.values().map(Active::packets_left).sum()
    }

    /// Adds what is only in memory to an entry from the disk.
    pub(crate) fn complete(&self, entry: &mut OutboxEntry) {
        if let Some(active) = self.active.get(&entry.id) {
            entry.packets_sent = active.transfer.sent() as u64;
            entry.packets_left = active.packets_left() as u64;
        }
    }
}
