//! Writes to the outbox how far each message has come, when it was queued, and how it has ended.

use std::time::Duration;

use anyhow::Result;
use loopmix_base::clock::Now;

use super::MessageStore;
use super::calendar::Date;
use crate::repair::Checkpoint;
use crate::store::outbox;
use crate::{Delivery, OutboxId};

/// A restart begins a message's rest and its time in reserve again. One that is older than this is
/// let off both, or a client that runs only briefly would never be done with it.
const OLD: Duration = Duration::from_secs(3600);

impl MessageStore {
    /// Takes a time that the provider agrees with. When the calendar first settles, the messages
    /// that were queued until then get their true dates, and keep their ages.
    pub(crate) fn follow_clock(&mut self, now: Now) -> Result<()> {
        let Some(shift) = self.calendar.follow(now) else { return Ok(()) };
        let mut dated = Vec::new();
        for id in self.transfers.ids() {
            self.transfers.record(id, |active| {
                if !std::mem::replace(&mut active.terms.is_dated, true) {
                    active.shift_times(shift);
                    dated.push((id, active.terms.clone(), active.repeat_at));
                } else if active.transfer.has_arrived() && active.terms.time + OLD < now.wall {
                    active.transfer.left_long_ago();
                }
            });
        }
        if dated.is_empty() {
            return Ok(());
        }
        self.database.change(|db| {
            dated.iter().try_for_each(|(id, terms, repeat_at)| {
                outbox::set_dates(db, *id, terms)?;
                repeat_at.map_or(Ok(()), |time| outbox::set_repeat(db, *id, time))
            })
        })
    }

    /// Records a message's outcome, and stops sending it.
    pub(super) fn finish(
        &mut self,
        id: OutboxId,
        state: Delivery,
        reason: Option<&str>,
        date: Date,
    ) -> Result<()> {
        let sent = self.transfers.get(id).map(|active| active.transfer.sent() as u32);
        self.database.change(|db| {
            if let Some(sent) = sent {
                outbox::save(db, id, Checkpoint { sent, ..Checkpoint::default() }, false)?;
            }
            outbox::finish(db, id, state, reason, date.is_settled.then(|| date.latest()))
        })?;
        let is_listed = self.transfers.remove(id).is_some_and(|it| it.terms.purpose.is_listed());
        if let Some(reason) = reason.filter(|_| is_listed) {
            log::warn!("gave up on a message: {reason}; see `loopmix outbox`");
        }
        Ok(())
    }

    /// Stores how far the messages have come. After a crash, what left since then is sent again.
    pub(crate) fn save_progress(&mut self) -> Result<()> {
        self.save(&Vec::from_iter(self.transfers.unsaved.iter().copied()))
    }

    pub(super) fn save(&mut self, ids: &[OutboxId]) -> Result<()> {
        let transfers = &self.transfers;
        let Some(timing) = transfers.timing else { return Ok(()) };
        let mut changed = Vec::new();
        let mut judged = Vec::new();
        for (id, active) in ids.iter().filter_map(|&id| Some((id, transfers.get(id)?))) {
            let checkpoint = active.transfer.checkpoint(&transfers.history, timing);
            if checkpoint != active.saved {
                changed.push((id, checkpoint, active.has_been_sent()));
            }
            if active.transfer.is_judged(&transfers.history, timing) {
                judged.push(id);
            }
        }
        if !changed.is_empty() {
            self.database.change(|db| {
                changed.iter().try_for_each(|&(id, checkpoint, is_sent)| {
                    outbox::save(db, id, checkpoint, is_sent)
                })
            })?;
        }
        for (id, checkpoint, _) in changed {
            self.transfers.change(id, |active| active.saved = checkpoint);
        }
        for id in judged {
            self.transfers.unsaved.remove(&id);
        }
        Ok(())
    }
}
