//! Asking for receipts, and giving them.
//!
//! A receipt shows that its giver is online, so the giver decides who gets one, and waits a random
//! time first.

use std::time::{Duration, SystemTime};

use anyhow::Result;
use loopmix_protocol::{Address, Rate};
use rand::RngExt;
use rusqlite::Connection;

use super::outgoing::first_use;
use super::{Conditions, MessageStore};
use crate::OutboxId;
use crate::config::ReceiptPolicy;
use crate::mail::content::{self, Asker};
use crate::store::outbox::{self, Contents, Purpose, Route, Terms};
use crate::store::{correspondents, replies};

/// The mean wait before a receipt, in round trips.
const MEAN_WAIT: u32 = 3;

/// The least time for a receipt, in round trips, before its message is repeated.
const LEAST_WAIT: u32 = 15;

/// The most receipts that wait to be sent. Further requests go unanswered, and are repeated.
const MOST_WAITING: usize = 256;

/// A receipt that could not be sent in this time is dropped.
const TIME_LIMIT: Duration = Duration::from_secs(86_400);

impl ReceiptPolicy {
    pub(super) fn allows(self, db: &Connection, asker: &Asker) -> rusqlite::Result<bool> {
        match (self, asker) {
            (Self::Known, Asker::Named(address)) => correspondents::contains(db, address),
            _ => Ok(self == Self::All),
        }
    }
}

/// A request that is to be answered.
#[derive(Debug)]
pub(super) struct WantedReceipt {
    pub(super) asker: Asker,
    pub(super) about: [u8; 16],
}

/// When to repeat a message that has just asked for a receipt. Each wait is twice its age, so the
/// gaps triple. The last repeat comes near the time limit, since an earlier request's block may
/// have expired by the time that the recipient is online.
pub(super) fn next_repeat(terms: &Terms, conditions: &Conditions) -> SystemTime {
    let since_queued = |time: SystemTime| time.duration_since(terms.time).unwrap_or_default();
    let now = conditions.date.now.wall;
    let earliest = now + LEAST_WAIT * conditions.round_trip;
    let usual = earliest.max(now + 2 * since_queued(now));
    let last = terms.deadline.map(|deadline| deadline - since_queued(deadline) / 20);
    last.filter(|&last| last >= earliest).map_or(usual, |last| usual.min(last))
}

impl MessageStore {
    /// Queues a request about the message `id`, which has these `terms`.
    pub(super) fn ask_for_receipt(
        &mut self,
        id: OutboxId,
        terms: &Terms,
        conditions: &Conditions,
    ) -> Result<()> {
        let geometry = self.geometry;
        let Contents { message: about, route, .. } =
            self.database.with(|db| outbox::contents(db, id, geometry))?;
        let Route::To(to) = route else { return Ok(()) };
        let is_anonymous = terms.purpose == Purpose::Anonymous;
        // Without a topology to make a block from, the next repeat asks again.
        let Ok((slots, stubs)) = self.make_slots(&to, is_anonymous.into(), conditions.coming)
        else {
            return Ok(());
        };
        let message = self.rng.random();
        let content = match slots.first() {
            Some(slot) => Some(content::anonymous_request(slot, &about)),
            None => content::named_request(&message, &self.keys, &to, &about, &mut self.rng),
        };
        let Some(content) = content else { return Ok(()) };
        let terms = Terms { purpose: Purpose::Request, receipt_name: None, ..*terms };
        let queued = self.database.change(|db| {
            stubs
                .iter()
                .try_for_each(|slot| replies::add_stubs(db, slot, first_use(conditions.coming)))?;
            outbox::add(db, &terms, &Contents { message, route, content }, 0)
        })?;
        self.transfers.start(queued, geometry, conditions.date.now);
        Ok(())
    }

    pub(super) fn give_receipts(&mut self, conditions: &Conditions) -> Result<()> {
        let rate = Rate::try_from((MEAN_WAIT * conditions.round_trip).as_secs_f64().recip())
            .unwrap_or_default();
        let is_listed = |address: &Address| {
            conditions.coming.iter().any(|topology| topology.provider(&address.provider).is_some())
        };
        for WantedReceipt { asker, about } in std::mem::take(&mut self.wanted_receipts) {
            if self.transfers.totals.receipts >= MOST_WAITING {
                break;
            }
            let route = match asker {
                Asker::Named(address) if is_listed(&address) => Route::To(address),
                Asker::Named(_) => continue,
                Asker::Anonymous(mut slot) => {
                    slot.keep_usable(conditions.date.epochs());
                    if slot.last_epoch().is_none() {
                        continue;
                    }
                    Route::Blocks { slots: vec![slot], handle: None }
                }
            };
            let terms = conditions.date.terms(Purpose::Receipt);
            let time = terms.time + rate.draw_gap(&mut self.rng).unwrap_or_default();
            let terms = Terms { time, deadline: Some(time + TIME_LIMIT), ..terms };
            let contents =
                Contents { message: self.rng.random(), route, content: content::receipt(&about) };
            let queued = self.database.change(|db| outbox::add(db, &terms, &contents, 0))?;
            self.transfers.start(queued, self.geometry, conditions.date.now);
        }
        Ok(())
    }
}
