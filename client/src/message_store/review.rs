//! Takes each message through its steps: its fragments, its repair, its repeats and its outcome.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use loopmix_protocol::{Epoch, Topology};

use super::MessageStore;
use super::active::Limit;
use super::agenda::Wait;
use super::calendar::Date;
use super::listing::Listing;
use super::receipts::next_repeat;
use crate::exchange::Via;
use crate::repair::{Load, Step, Timing};
use crate::store::outbox::{self, Purpose};
use crate::{Delivery, OutboxId};

/// With more fragments than this waiting, the client is busy.
const BUSY_ABOVE: usize = 16;

/// No further spares are made while this many wait, so that a backlog of them stays on disk.
const MOST_READY_SPARES: usize = 64;

/// The wait after an error of the database, and for a doubt about the time to end.
const PAUSE: Duration = Duration::from_secs(1);

const TOO_FEW_BLOCKS: &str =
    "too few reply blocks were left to make up for the network's loss, so it may not have arrived";

/// The state of the world, for one review of the messages.
pub(crate) struct Conditions<'a> {
    pub(crate) date: Date,
    /// Whether the provider answers, and there is a topology to send by.
    pub(crate) is_connected: bool,
    /// Whether mail stays with the provider, for lack of room.
    pub(crate) takes_no_mail: bool,
    pub(crate) timing: Timing,
    /// About how long a message and its answer take.
    pub(crate) round_trip: Duration,
    /// The topologies from the current epoch on, for which reply blocks are made.
    pub(crate) coming: &'a [Arc<Topology>],
}

impl Conditions<'_> {
    fn next_review(&self) -> Wait {
        Wait::Until(self.date.now.moment)
    }

    /// The topology by which the link sends.
    fn current(&self) -> Option<&Topology> {
        let epoch = self.date.epoch_length.epoch_at(self.date.shown);
        self.coming.first().map(Arc::as_ref).filter(|topology| topology.epoch() == epoch)
    }
}

impl MessageStore {
    /// Takes the next step of every message that can move, or of `only` one.
    pub(crate) fn advance(
        &mut self,
        conditions: &Conditions,
        only: Option<OutboxId>,
    ) -> Result<()> {
        let transfers = &mut self.transfers;
        transfers.timing = Some(conditions.timing);
        if let Some(current) = conditions.current() {
            for id in transfers.listings.update(current, conditions.coming.get(1).map(Arc::as_ref))
            {
                transfers.agenda.wake(id);
            }
        }
        let load = if transfers.totals.backlog > BUSY_ABOVE { Load::Busy } else { Load::Light };
        if let Some(id) = only {
            return self.advance_one(id, load, conditions);
        }

        // One message's trouble does not hold the others up.
        let mut result = self.give_receipts(conditions);
        let can_send = self.can_send(conditions);
        for id in self.transfers.agenda.due(conditions.date.now.moment, can_send) {
            result = result.and(self.advance_one(id, load, conditions));
        }
        while self.has_room_for_spares()
            && let Some(id) = self.transfers.agenda.take_first_for_room()
        {
            result = result.and(self.advance_one(id, load, conditions));
        }
        result
    }

    fn can_send(&self, conditions: &Conditions) -> bool {
        conditions.is_connected && !self.transfers.history.is_blocked()
    }

    fn has_room_for_spares(&self) -> bool {
        self.transfers.totals.queued_spares < MOST_READY_SPARES
    }

    fn advance_one(&mut self, id: OutboxId, load: Load, conditions: &Conditions) -> Result<()> {
        let date = conditions.date;
        self.follow_listing(id, conditions);
        let waited = self.take_step(id, load, conditions);
        if let Some(active) = self.transfers.get(id) {
            let limit = active.first_limit(date).map(|(moment, _)| moment);
            match waited {
                Ok(wait) => self.transfers.agenda.set(id, wait, limit),
                Err(_) => self.transfers.agenda.set(id, Wait::Until(date.after(PAUSE)), None),
            }
        }
        waited.map(drop)
    }

    /// Holds a message while its provider is unlisted. That provider was down for some time before,
    /// so a message that has left lately starts again.
    fn follow_listing(&mut self, id: OutboxId, conditions: &Conditions) {
        let Some(active) = self.transfers.get(id) else { return };
        let now = conditions.date.now.moment;
        let listing = self.transfers.listings.get(active.provider);
        let is_unlisted = listing == Listing::Unlisted;
        let is_recent = active.is_doubted || active.transfer.is_recent(conditions.timing, now);
        let was_held = active.held_since.is_some();
        let is_doubted = listing == Listing::Leaving && is_recent;
        if is_doubted != active.is_doubted {
            self.transfers.change(id, |active| active.is_doubted = is_doubted);
        }
        if is_unlisted == was_held {
            return;
        }
        self.transfers.recalled.extend(is_unlisted.then_some(id));
        self.transfers.record(id, |active| {
            active.held_since = is_unlisted.then_some(now);
            active.transfer.withdraw(active.transfer.queued());
            if is_unlisted && is_recent {
                active.transfer.repeat(now);
                active.repeat_at = None;
                active.is_repeat = false;
            }
        });
    }

    fn take_step(&mut self, id: OutboxId, load: Load, conditions: &Conditions) -> Result<Wait> {
        let Some(active) = self.transfers.get(id) else { return Ok(Wait::News) };
        let date = conditions.date;
        let now = date.now.moment;
        let terms = &active.terms;
        let is_receipt = terms.purpose == Purpose::Receipt;
        if let Some((_, limit)) = active.first_limit(date).filter(|&(moment, _)| moment <= now) {
            let is_loss = limit == Limit::Blocks && !active.has_been_sent();
            let wait = self.stop(id, active.reason(limit, conditions.takes_no_mail), date)?;
            self.transfers.expired_replies += u64::from(is_loss);
            return Ok(wait);
        }
        match &active.failure {
            Some(failure) if failure.is_final() => {
                return self.stop(id, &failure.reason.clone(), date);
            }
            Some(failure) if now < failure.retry_at => return Ok(Wait::Until(failure.retry_at)),
            _ => {}
        }
        if active.held_since.is_some() {
            // Receipts are few, and its asker will ask again.
            return if is_receipt { self.stop(id, "", date) } else { Ok(Wait::News) };
        } else if is_receipt && date.now.wall < terms.time {
            return Ok(Wait::Until(date.now.moment_of(terms.time)));
        } else if !self.can_send(conditions) {
            return Ok(Wait::Link);
        } else if terms.is_dated && terms.deadline.is_some_and(|deadline| deadline <= date.shown) {
            // If the wall clock turns out to be right, it is too late to send it.
            return Ok(Wait::Until(date.after(PAUSE)));
        } else if active.transfer.has_spares() && !self.has_room_for_spares() {
            return Ok(Wait::RoomForSpares);
        }
        self.step_transfer(id, load, conditions)
    }

    fn step_transfer(&mut self, id: OutboxId, load: Load, conditions: &Conditions) -> Result<Wait> {
        let date = conditions.date;
        let reviewed = self.transfers.change_by_history(id, |active, history| {
            let is_fixed = matches!(active.terms.purpose, Purpose::Anonymous | Purpose::Request);
            let timing = Timing { is_fixed, ..conditions.timing };
            let step = active.transfer.review(history, timing, load, date.now.moment);
            (step, active.terms.receipt_name.is_some())
        });
        match reviewed {
            None | Some((Step::AwaitTurns, _)) => Ok(Wait::News),
            Some((Step::AwaitLoops, _)) => Ok(conditions.next_review()),
            Some((Step::Rest(until), _)) => {
                self.transfers.unsaved.insert(id);
                Ok(Wait::Until(until))
            }
            Some((Step::Send(count), _)) => self.queue_fragments(id, count, conditions),
            Some((Step::Arrived, _)) => {
                self.transfers.unsaved.insert(id);
                self.save(&[id]).map(|()| conditions.next_review())
            }
            Some((Step::Finished, true)) => self.await_receipt(id, conditions),
            Some((Step::Finished, false))
                if self.transfers.get(id).is_some_and(|it| it.is_doubted) =>
            {
                Ok(Wait::News)
            }
            Some((Step::Finished, false)) => {
                self.finish(id, Delivery::Sent, None, date).map(|()| Wait::News)
            }
        }
    }

    fn queue_fragments(
        &mut self,
        id: OutboxId,
        count: usize,
        conditions: &Conditions,
    ) -> Result<Wait> {
        let date = conditions.date;
        let made = self.make_fragments(id, count, date.earliest_epoch()).inspect_err(|cause| {
            self.transfers.change(id, |active| active.fail(&format!("{cause:#}"), date.now.moment));
        })?;
        let last_epochs = made.iter().filter_map(|fragment| match &fragment.via {
            Via::Block(slot) => Some(slot.last_epoch().unwrap_or(Epoch(0))),
            Via::Address(_) => None,
        });
        self.transfers.change(id, |active| {
            active.transfer.withdraw(count - made.len());
            active.last_epoch = last_epochs.min();
        });
        if made.is_empty() {
            return self.stop(id, TOO_FEW_BLOCKS, date);
        }
        self.transfers.made.extend(made);
        Ok(Wait::News)
    }

    /// Asks for a receipt, and repeats the message if none comes.
    fn await_receipt(&mut self, id: OutboxId, conditions: &Conditions) -> Result<Wait> {
        let Some(active) = self.transfers.get(id) else { return Ok(Wait::News) };
        let now = conditions.date.now;
        let next = next_repeat(&active.terms, conditions);
        let time = match active.repeat_at {
            None => {
                self.ask_for_receipt(id, &active.terms.clone(), conditions)?;
                next
            }
            // A later time than that was set by a clock that was ahead.
            Some(time) if now.wall < time && next < time => next,
            Some(time) if now.wall < time => return Ok(Wait::Until(now.moment_of(time))),
            Some(_) => {
                self.transfers.record(id, |active| {
                    active.transfer.repeat(now.moment);
                    active.repeat_at = None;
                    active.is_repeat = true;
                });
                return Ok(conditions.next_review());
            }
        };
        self.transfers.change(id, |active| active.repeat_at = Some(time));
        self.database.change(|db| outbox::set_repeat(db, id, time))?;
        Ok(Wait::Until(now.moment_of(time)))
    }

    /// Ends a message that cannot go on. It is given up, unless only its spares were left.
    fn stop(&mut self, id: OutboxId, reason: &str, date: Date) -> Result<Wait> {
        let is_sent = self.transfers.get(id).is_some_and(|active| {
            active.terms.receipt_name.is_none()
                && self.transfers.counts_as_sent(active, date.now.moment)
        });
        match is_sent {
            true => self.finish(id, Delivery::Sent, None, date)?,
            false => self.finish(id, Delivery::GivenUp, Some(reason), date)?,
        }
        Ok(Wait::News)
    }
}
