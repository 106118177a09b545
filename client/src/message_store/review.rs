//! Takes each message through its steps: its fragments, its repair, its repeats and its outcome.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use loopmix_base::clock::Moment;
use loopmix_protocol::{Epoch, Topology};

use super::MessageStore;
use super::receipts::next_repeat;
use super::transfers::Transfers;
use crate::repair::{Checkpoint, Load, Step, Timing};
use crate::store::outbox::{self, Purpose};
use crate::{Delivery, OutboxId};

/// With more fragments than this waiting, the client is busy.
const BUSY_ABOVE: usize = 16;

/// No further spares are made while this many wait, so that a backlog of them stays on disk.
const MOST_READY_SPARES: usize = 64;

const TOO_FEW_BLOCKS: &str =
    "too few reply blocks were left to make up for the network's loss, so it may not have arrived";

/// The state of the world, for one review of the messages.
pub(crate) struct Conditions<'a> {
    pub(crate) now: Moment,
    pub(crate) wall: SystemTime,
    pub(crate) epoch: Epoch,
    pub(crate) is_connected: bool,
    pub(crate) timing: Timing,
    /// About how long a message and its answer take.
    pub(crate) round_trip: Duration,
    /// The topologies for which to make reply blocks.
    pub(crate) coming: &'a [Arc<Topology>],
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
        let mut ready_spares = spares.map(|active| active.transfer.queued()).sum();
        let load =
            if self.transfers.packets_left() > BUSY_ABOVE { Load::Busy } else { Load::Light };
        // One message's trouble does not hold the others up.
        let results = Vec::from_iter(
            ids.into_iter().map(|id| self.advance_one(id, load, &mut ready_spares, conditions)),
        );
        results.into_iter().collect()
    }

    /// `ready_spares` counts the spares that have been made and have not left.
    fn advance_one(
        &mut self,
        id: OutboxId,
        load: Load,
        ready_spares: &mut usize,
        conditions: &Conditions,
    ) -> Result<()> {
        let Transfers { history, active, stranded, .. } = &mut self.transfers;
        let Some(active) = active.get_mut(&id) else { return Ok(()) };
        if let Some((state, reason)) = active.early_end(conditions.wall, stranded.contains(&id)) {
            return self.finish(id, state, reason, conditions.wall);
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
                self.queue_fragments(id, count, conditions)
            }
            Step::Arrived => self.save(&[id]),
            Step::Finished if active.terms.receipt_name.is_none() => {
                self.finish(id, Delivery::Sent, None, conditions.wall)
            }
            Step::Finished => self.await_receipt(id, conditions),
        }
    }

    fn queue_fragments(
        &mut self,
        id: OutboxId,
        count: usize,
        conditions: &Conditions,
    ) -> Result<()> {
        let active = &self.transfers.active[&id];
        let first = active.transfer.sent();
        let made = self.make_fragments(
            id,
            (active.terms.purpose, active.priority()),
            first..first + count,
            conditions.epoch,
        );
        let lacking = count - made.as_ref().map_or(0, Vec::len);
        self.transfers.change(id, |active| active.transfer.withdraw(lacking));
        self.transfers.made.extend(made?);
        if lacking == count {
            return self.finish(id, Delivery::GivenUp, Some(TOO_FEW_BLOCKS), conditions.wall);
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
        now: SystemTime,
    ) -> Result<()> {
        let sent = self.transfers.active.get(&id).map(|active| active.transfer.sent() as u32);
        self.database.change(|db| {
            sent.map(|sent| outbox::save(db, id, Checkpoint { sent, ..Checkpoint::default() }))
                .transpose()?;
            outbox::finish(db, id, state, reason, now)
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
