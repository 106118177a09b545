//! Which message of the inbox to offer next, when some have been offered and not yet confirmed.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use loopmix_base::clock::Moment;
use rusqlite::{Connection, Result};

use crate::store::inbox::{self, Lane};
use crate::{Message, MessageId};

/// A message that was received and not confirmed is offered again after this long.
const LEASE: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct Leases {
    /// By [`Lane`].
    lanes: [Offers; 2],
    ends: BTreeMap<MessageId, (Moment, Lane)>,
    by_end: BTreeSet<(Moment, MessageId)>,
}

#[derive(Default)]
struct Offers {
    /// No message has been offered from this id on.
    fresh: i64,
    /// The earlier ones that are to be offered again.
    returned: BTreeSet<MessageId>,
}

impl Leases {
    /// Leases the first message that has no lease.
    pub(super) fn offer(&mut self, db: &Connection, now: Moment) -> Result<Option<Message>> {
        while let Some(&(_, id)) = self.by_end.first().filter(|&&(end, _)| end <= now) {
            self.release(id);
        }
        for lane in [Lane::Answers, Lane::Others] {
            if let Some(message) = self.lanes[lane as usize].take(db, lane)? {
                let end = now.plus(LEASE);
                self.ends.insert(message.id, (end, lane));
                self.by_end.insert((end, message.id));
                return Ok(Some(message));
            }
        }
        Ok(None)
    }

    pub(super) fn release(&mut self, id: MessageId) {
        if let Some((end, lane)) = self.ends.remove(&id) {
            self.by_end.remove(&(end, id));
            self.lanes[lane as usize].returned.insert(id);
        }
    }

    /// For a message that has left the inbox.
    pub(super) fn forget(&mut self, id: MessageId) {
        self.release(id);
        self.lanes.iter_mut().for_each(|lane| _ = lane.returned.remove(&id));
    }
}

impl Offers {
    fn take(&mut self, db: &Connection, lane: Lane) -> Result<Option<Message>> {
        while let Some(&id) = self.returned.first() {
            let message = inbox::oldest(db, lane, id)?.filter(|message| message.id == id);
            self.returned.remove(&id);
            if message.is_some() {
                return Ok(message);
            }
        }
        let message = inbox::oldest(db, lane, MessageId(self.fresh))?;
        Ok(message.inspect(|message| self.fresh = message.id.0.saturating_add(1)))
    }
}
