//! Sees each queued message through: its fragments, its repair, its repeats and its outcome.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;
use loopmix_crypto::Geometry;
use loopmix_protocol::{Epoch, Topology};
use loopmix_repair::{Checkpoint, Fate, Load, LossHistory, Redundancy, Step, Timing, Transfer};

use super::MessageStore;
use super::receipts::next_repeat;
use crate::link::ready_queue::{Outgoing, Priority, ReadyQueue};
use crate::mail::fragment;
use crate::store::outbox::{self, Purpose, Terms, Unfinished};
use crate::{Delivery, OutboxEntry, OutboxId};

/// The limit on the data fragments of unfinished messages: about 30 MiB at the default packet size.
const MAX_QUEUED: usize = 32_768;

/// With more fragments than this waiting, the client is busy.
const BUSY_ABOVE: usize = 16;

/// No further spares are made while this many wait, so that a backlog of them stays on disk.
const MOST_READY_SPARES: usize = 64;

/// How long a message may wait for its recipient's provider to be listed again.
const STRANDED_LIMIT: Duration = Duration::from_secs(7 * 86_400);

const NO_RECEIPT: &str = "no receipt came within the time limit: the recipient is offline, has no room, or gives this sender no receipts";
const STRANDED: &str = "it is a week old, and the topology does not list the recipient's provider";
const OUT_OF_TIME: &str = "it could not be sent within the time limit";
const BLOCKS_EXPIRED: &str = "its reply blocks expired before it could be sent";
const TOO_FEW_BLOCKS: &str =
    "too few reply blocks were left to make up for the network's loss, so it may not have arrived";

/// What has happened on the link.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Event {
    Departed(OutboxId, Instant),
    /// A reply's next block can no longer be used.
    Expired(OutboxId),
    /// Loops go by the time at which they left.
    LoopSent(Instant),
    LoopSettled(Instant, Fate),
    LoopsStopped,
}

/// The state of the world, for one review of the messages.
pub(crate) struct Conditions<'a> {
    pub(crate) now: Instant,
    pub(crate) wall: SystemTime,
    pub(crate) epoch: Epoch,
    pub(crate) is_connected: bool,
    pub(crate) timing: Timing,
    /// About how long a message and its answer take.
    pub(crate) round_trip: Duration,
    /// The topologies for which to make reply blocks.
    pub(crate) coming: &'a [Arc<Topology>],
}

struct Active {
    terms: Terms,
    count: usize,
    transfer: Transfer,
    saved: Checkpoint,
    has_expired: bool,
    /// Set once it has asked for a receipt.
    repeat_at: Option<SystemTime>,
    is_repeat: bool,
}

impl Active {
    fn priority(&self) -> Priority {
        match self.terms.purpose {
            Purpose::Reply => Priority::Reply,
            Purpose::Receipt => Priority::Receipt,
            _ if self.transfer.has_arrived() => Priority::Spare,
            _ => Priority::Mail,
        }
    }

    /// The packets that it is known to need still, spares and receipts aside.
    fn packets_left(&self) -> usize {
        let unsent = self.count.saturating_sub(self.transfer.sent());
        let can_wait = self.priority() > Priority::Mail || self.transfer.has_arrived();
        if can_wait { 0 } else { unsent.max(self.transfer.queued()) }
    }

    /// Its outcome and the reason, if it must stop before it has finished.
    fn early_end(
        &self,
        wall: SystemTime,
        is_stranded: bool,
    ) -> Option<(Delivery, Option<&'static str>)> {
        let is_overdue = self.terms.deadline.is_some_and(|deadline| wall >= deadline);
        let is_abandoned = is_stranded && wall >= self.terms.time + STRANDED_LIMIT;
        let has_been_sent = self.transfer.has_arrived() || self.is_repeat;
        let reason = match self.terms.receipt_name {
            _ if self.has_expired => BLOCKS_EXPIRED,
            _ if !is_overdue && !is_abandoned => return None,
            None if has_been_sent => return Some((Delivery::Sent, None)),
            _ if is_abandoned => STRANDED,
            Some(_) if has_been_sent => NO_RECEIPT,
            _ => OUT_OF_TIME,
        };
        Some((Delivery::GivenUp, Some(reason)))
    }
}

/// The messages that are being sent, and the loss that they meet.
#[derive(Default)]
pub(crate) struct Transfers {
    pub(crate) history: LossHistory,
    /// The messages that the topology gives no way for.
    pub(crate) stranded: BTreeSet<OutboxId>,
    active: BTreeMap<OutboxId, Active>,
    /// The sum of their data fragments.
    fragments: usize,
    timing: Option<Timing>,
    /// The spares that have been made and have not left, as of this review.
    ready_spares: usize,
    /// What the link has not yet been given.
    made: Vec<Outgoing>,
    ended: Vec<OutboxId>,
}

impl Transfers {
    pub(super) fn start(&mut self, message: Unfinished, geometry: Geometry) -> OutboxId {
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
        let transfer = Transfer::new(count, redundancy, checkpoint, Instant::now());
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
    fn change(&mut self, id: OutboxId, change: impl FnOnce(&mut Active)) {
        if let Some(active) = self.active.get_mut(&id) {
            change(active);
        }
    }

    pub(crate) fn hand_over(&mut self, ready: &mut ReadyQueue) {
        self.made.drain(..).for_each(|fragment| ready.push(fragment));
        self.ended.drain(..).for_each(|id| ready.remove(id));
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

impl MessageStore {
    /// Takes the next step of every message, or of `only` one.
    pub(crate) fn advance(
        &mut self,
        conditions: &Conditions,
        only: Option<OutboxId>,
    ) -> Result<()> {
        self.transfers.timing = Some(conditions.timing);
        self.give_receipts(conditions)?;
        let ids: Vec<_> = match only {
            Some(id) => vec![id],
            None => self.transfers.active.keys().copied().collect(),
        };
        let spares = self.transfers.active.values().filter(|active| active.transfer.has_spares());
        self.transfers.ready_spares = spares.map(|active| active.transfer.queued()).sum();
        let load =
            if self.transfers.packets_left() > BUSY_ABOVE { Load::Busy } else { Load::Light };
        // One message's trouble does not hold the others up.
        let results =
            Vec::from_iter(ids.into_iter().map(|id| self.advance_one(id, load, conditions)));
        results.into_iter().collect()
    }

    fn advance_one(&mut self, id: OutboxId, load: Load, conditions: &Conditions) -> Result<()> {
        let Transfers { history, active, ready_spares, stranded, .. } = &mut self.transfers;
        let Some(active) = active.get_mut(&id) else { return Ok(()) };
        if let Some((state, reason)) = active.early_end(conditions.wall, stranded.contains(&id)) {
            return self.finish(id, state, reason);
        }
        let is_early =
            active.terms.purpose == Purpose::Receipt && conditions.wall < active.terms.time;
        let has_spares = active.transfer.has_spares();
        let is_crowded = has_spares && *ready_spares >= MOST_READY_SPARES;
        if is_early || is_crowded || !conditions.is_connected || history.is_blocked() {
            return Ok(());
        }
        let is_fixed = matches!(active.terms.purpose, Purpose::Anonymous | Purpose::Request);
        let timing = Timing { is_fixed, ..conditions.timing };
        match active.transfer.review(history, timing, load, conditions.now) {
            Step::Wait => Ok(()),
            Step::Send(count) => {
                *ready_spares += if has_spares { count } else { 0 };
                self.queue_fragments(id, count, conditions.epoch)
            }
            Step::Arrived => self.save(&[id]),
            Step::Finished if active.terms.receipt_name.is_none() => {
                self.finish(id, Delivery::Sent, None)
            }
            Step::Finished => self.await_receipt(id, conditions),
        }
    }

    fn queue_fragments(&mut self, id: OutboxId, count: usize, epoch: Epoch) -> Result<()> {
        let active = &self.transfers.active[&id];
        let first = active.transfer.sent();
        let made = self.make_fragments(
            id,
            (active.terms.purpose, active.priority()),
            first..first + count,
            epoch,
        );
        let lacking = count - made.as_ref().map_or(0, Vec::len);
        self.transfers.change(id, |active| active.transfer.withdraw(lacking));
        self.transfers.made.extend(made?);
        if lacking == count {
            return self.finish(id, Delivery::GivenUp, Some(TOO_FEW_BLOCKS));
        }
        Ok(())
    }

    /// Asks for a receipt, and repeats the message if none comes.
    fn await_receipt(&mut self, id: OutboxId, conditions: &Conditions) -> Result<()> {
        let active = &self.transfers.active[&id];
        match active.repeat_at {
            None => {
                let terms = active.terms.clone();
                self.ask_for_receipt(id, &terms, conditions)?;
                let time = next_repeat(&terms, conditions);
                self.transfers.change(id, |active| active.repeat_at = Some(time));
                self.database.change(|db| outbox::set_repeat(db, id, time))?;
            }
            Some(time) if conditions.wall >= time => self.transfers.change(id, |active| {
                active.transfer.repeat(conditions.now);
                active.repeat_at = None;
                active.is_repeat = true;
            }),
            Some(_) => {}
        }
        Ok(())
    }

    /// Records a message's outcome, and stops sending it.
    pub(super) fn finish(
        &mut self,
        id: OutboxId,
        state: Delivery,
        reason: Option<&str>,
    ) -> Result<()> {
        let sent = self.transfers.active.get(&id).map(|active| active.transfer.sent() as u32);
        self.database.change(|db| {
            sent.map(|sent| outbox::save(db, id, Checkpoint { sent, ..Checkpoint::default() }))
                .transpose()?;
            outbox::finish(db, id, state, reason)
        })?;
        let Some(active) = self.transfers.active.remove(&id) else { return Ok(()) };
        self.transfers.fragments -= active.count;
        self.transfers.ended.push(id);
        if let Some(reason) = reason.filter(|_| active.terms.purpose.is_listed()) {
            log::warn!("gave up on a message: {reason}; see `loopmix outbox`");
        }
        Ok(())
    }

    /// Stores how far the messages have come. After a crash, what left since then is sent again.
    pub(crate) fn save_progress(&mut self) -> Result<()> {
        self.save(&Vec::from_iter(self.transfers.active.keys().copied()))
    }

    fn save(&mut self, ids: &[OutboxId]) -> Result<()> {
        let Transfers { history, active, timing: Some(timing), .. } = &self.transfers else {
            return Ok(());
        };
        let checkpoints =
            ids.iter().map(|id| (*id, active[id].transfer.checkpoint(history, *timing)));
        let changed =
            Vec::from_iter(checkpoints.filter(|(id, checkpoint)| *checkpoint != active[id].saved));
        if !changed.is_empty() {
            self.database.change(|db| {
                changed.iter().try_for_each(|&(id, checkpoint)| outbox::save(db, id, checkpoint))
            })?;
        }
        for (id, checkpoint) in changed {
            self.transfers.change(id, |active| active.saved = checkpoint);
        }
        Ok(())
    }
}
