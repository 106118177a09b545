//! The messages that are being sent, kept up to date with what happens on the link.
//!
//! Thousands may be waiting, so nothing that is done often goes through all of them.

use std::collections::{BTreeMap, BTreeSet};

use loopmix_base::clock::{Moment, Now};
use loopmix_crypto::Geometry;

use super::active::Active;
use super::agenda::Agenda;
use super::calendar::Shift;
use super::listing::{Listing, Listings};
use crate::exchange::{Event, Outgoing};
use crate::mail::fragment;
use crate::repair::{LossHistory, Redundancy, Timing, Transfer};
use crate::store::outbox::{Purpose, Unfinished};
use crate::{Delivery, OutboxEntry, OutboxId};

/// The limit on the data fragments of unfinished messages: about 30 MiB at the default packet size.
const MAX_QUEUED: usize = 32_768;

const UNBUILT: &str = "the topology's keys or sizes do not allow it; tell the network's operator";
const LEAVING: &str =
    "the next topology leaves out the recipient's provider, so that is most likely down";
const UNLISTED: &str = "it is held, because the topology does not list the recipient's provider";

/// The messages that are being sent, and the loss that they meet.
#[derive(Default)]
pub(crate) struct Transfers {
    pub(crate) history: LossHistory,
    /// Changed only through [`Self::change`], which keeps the totals.
    active: BTreeMap<OutboxId, Active>,
    pub(super) totals: Totals,
    pub(super) agenda: Agenda,
    pub(super) listings: Listings,
    /// Those whose checkpoints may have changed.
    pub(super) unsaved: BTreeSet<OutboxId>,
    pub(super) timing: Option<Timing>,
    /// What the link has not yet been given.
    pub(crate) made: Vec<Outgoing>,
    pub(crate) recalled: Vec<OutboxId>,
    /// The replies whose blocks have expired, since this was last taken.
    pub(crate) expired_replies: u64,
    /// How often a message has been looked at.
    #[cfg(test)]
    pub(crate) visits: std::cell::Cell<u64>,
}

/// Sums over the messages.
#[derive(Default)]
pub(super) struct Totals {
    /// The data fragments of those that have more to send.
    fragments: usize,
    packets_left: usize,
    /// The same, less those that are held for their provider.
    pub(super) backlog: usize,
    /// The fragments that the link has.
    queued: usize,
    pub(super) queued_spares: usize,
    pub(super) receipts: usize,
}

impl Totals {
    /// Adds or subtracts one message's share.
    fn count(&mut self, active: &Active, operation: fn(usize, usize) -> usize) {
        let Active { transfer, terms, .. } = active;
        let only_if = |condition: bool, amount: usize| usize::from(condition) * amount;
        for (total, share) in [
            (&mut self.fragments, only_if(!transfer.is_in_reserve(), active.count)),
            (&mut self.packets_left, active.packets_left()),
            (&mut self.backlog, only_if(active.held_since.is_none(), active.packets_left())),
            (&mut self.queued, transfer.queued()),
            (&mut self.queued_spares, only_if(transfer.has_spares(), transfer.queued())),
            (&mut self.receipts, only_if(terms.purpose == Purpose::Receipt, 1)),
        ] {
            *total = operation(*total, share);
        }
    }
}

impl Transfers {
    pub(super) fn start(&mut self, message: Unfinished, geometry: Geometry, now: Now) -> OutboxId {
        let Unfinished { id, terms, provider, content_bytes, checkpoint, repeat_at } = message;
        // Even a message whose content is damaged must have a fragment leave, to count as sent.
        let count = match terms.purpose {
            Purpose::OldFragment => 1,
            _ => fragment::count(content_bytes, geometry).max(1),
        };
        let redundancy = match terms.purpose {
            Purpose::OldFragment => Redundancy::None,
            Purpose::Reply => Redundancy::Sparing,
            Purpose::Request | Purpose::Receipt => Redundancy::NoSpares,
            // Spares wait for idle turns, so a client that has none must not pile them up.
            _ if terms.receipt_name.is_some() || self.totals.fragments > MAX_QUEUED / 2 => {
                Redundancy::NoSpares
            }
            _ => Redundancy::Full,
        };
        let active = Active {
            terms,
            provider,
            count,
            transfer: Transfer::new(count, redundancy, checkpoint, now.moment),
            saved: checkpoint,
            repeat_at: repeat_at.filter(|_| checkpoint.has_arrived),
            is_repeat: repeat_at.is_some(),
            held_since: None,
            is_doubted: false,
            last_epoch: None,
            failure: None,
        };
        self.totals.count(&active, usize::saturating_add);
        self.active.insert(id, active);
        provider.into_iter().for_each(|provider| self.listings.add(provider, id));
        self.agenda.wake(id);
        id
    }

    /// Takes up a message of an earlier run. If that run's clock never settled, the message's age is
    /// unknown, and counts from `now`.
    pub(super) fn resume(&mut self, message: Unfinished, geometry: Geometry, now: Now) {
        let shift =
            (!message.terms.is_dated).then_some(Shift { from: message.terms.time, to: now.wall });
        let id = self.start(message, geometry, now);
        shift.and_then(|shift| self.change(id, |active| active.shift_times(shift)));
    }

    pub(super) fn remove(&mut self, id: OutboxId) -> Option<Active> {
        let active = self.active.remove(&id)?;
        self.totals.count(&active, usize::saturating_sub);
        active.provider.into_iter().for_each(|provider| self.listings.remove(provider, id));
        self.agenda.remove(id);
        self.unsaved.remove(&id);
        self.recalled.push(id);
        Some(active)
    }

    pub(crate) fn apply(&mut self, events: Vec<Event>) {
        for event in events {
            match event {
                Event::Departed(id, at) => self.record(id, |active| {
                    active.transfer.departed(at);
                    active.failure = None;
                }),
                Event::Unbuilt(id, at) => self.record(id, |active| active.fail(UNBUILT, at)),
                Event::LoopSent(at) => self.history.sent(at),
                Event::LoopSettled(at, fate) => self.history.settle(at, fate),
                Event::LoopsStopped => self.history.loops_stopped(),
            }
        }
    }

    /// Makes a change that is to be saved, and after which the message is to be reviewed.
    pub(super) fn record(&mut self, id: OutboxId, change: impl FnOnce(&mut Active)) {
        if self.change(id, change).is_some() {
            self.unsaved.insert(id);
            self.agenda.wake(id);
        }
    }

    /// The message may have ended meanwhile.
    pub(super) fn get(&self, id: OutboxId) -> Option<&Active> {
        #[cfg(test)]
        self.visits.update(|visits| visits + 1);
        self.active.get(&id)
    }

    pub(super) fn change<T>(
        &mut self,
        id: OutboxId,
        change: impl FnOnce(&mut Active) -> T,
    ) -> Option<T> {
        self.change_by_history(id, |active, _| change(active))
    }

    pub(super) fn change_by_history<T>(
        &mut self,
        id: OutboxId,
        change: impl FnOnce(&mut Active, &LossHistory) -> T,
    ) -> Option<T> {
        let active = self.active.get_mut(&id)?;
        self.totals.count(active, usize::saturating_sub);
        let result = change(active, &self.history);
        self.totals.count(active, usize::saturating_add);
        Some(result)
    }

    pub(super) fn ids(&self) -> Vec<OutboxId> {
        self.active.keys().copied().collect()
    }

    /// When a review may next find something to do, if the link has no other news.
    pub(crate) fn next_review(&self, now: Moment) -> Option<Moment> {
        if self.totals.queued > 0 { Some(now) } else { self.agenda.next_time() }
    }

    pub(crate) fn is_full(&self) -> bool {
        self.totals.fragments >= MAX_QUEUED
    }

    pub(crate) fn packets_left(&self) -> usize {
        self.totals.packets_left
    }

    /// Whether it has been sent, and the topology does not show that to have been in vain.
    pub(super) fn counts_as_sent(&self, active: &Active, now: Moment) -> bool {
        let is_recent = self.timing.is_some_and(|timing| active.transfer.is_recent(timing, now));
        active.has_been_sent()
            && !active.is_doubted
            && !(is_recent && self.listings.get(active.provider) != Listing::Listed)
    }

    /// Adds what is only in memory to an entry from the disk.
    pub(crate) fn complete(&self, entry: &mut OutboxEntry, now: Moment) {
        let Some(active) = self.get(entry.id) else { return };
        let is_sent = self.counts_as_sent(active, now);
        entry.state = if is_sent { Delivery::Sent } else { Delivery::Queued };
        entry.is_settled = is_sent && active.terms.receipt_name.is_none();
        entry.packets_sent = active.transfer.sent() as u64;
        entry.packets_left = active.packets_left() as u64;
        entry.reason = match self.listings.get(active.provider) {
            _ if entry.is_settled => None,
            Listing::Unlisted => Some(UNLISTED.into()),
            Listing::Leaving => Some(LEAVING.into()),
            Listing::Listed => active.failure.as_ref().map(|failure| failure.reason.clone()),
        };
    }
}
