//! [`MessageStore`]: turns messages into stored fragments and back, each in one transaction.

mod incoming;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use loopmix_crypto::{Builder, Geometry, Kernel, SecureRng};
use loopmix_database::Database;
use loopmix_protocol::{Address, Epoch, Topology};
use rand::RngExt;

pub(crate) use self::incoming::{Filed, Piece};
use crate::error::system;
use crate::keys::Keys;
use crate::mail::content;
use crate::mail::fragment::{self, MAX_CONTENT_BYTES};
use crate::mail::reply_block::{Slot, Stub};
use crate::store::outbox::{self, Outgoing, Route};
use crate::store::replies;
use crate::{Error, MessageId};

pub(crate) struct MessageStore {
    pub(crate) database: Database,
    /// Messages that were received and not yet confirmed, and when each is to be offered again.
    pub(crate) leases: BTreeMap<MessageId, Instant>,
    keys: Arc<Keys>,
    geometry: Geometry,
    rng: SecureRng,
}

impl MessageStore {
    pub(crate) fn new(database: Database, keys: Arc<Keys>, geometry: Geometry) -> Self {
        Self { database, leases: BTreeMap::new(), keys, geometry, rng: SecureRng::new() }
    }

    pub(crate) fn send(&mut self, to: &Address, body: &[u8]) -> Result<Vec<Outgoing>, Error> {
        let id = self.rng.random();
        let content =
            content::named(&id, &self.keys, to, body, &mut self.rng).ok_or_else(weak_key)?;
        self.queue_fragments(id, &content, to, &[], SystemTime::UNIX_EPOCH)
    }

    /// Encloses `slots` slots, each with a block for every one of `topologies` that allows one.
    pub(crate) fn send_anonymous(
        &mut self,
        to: &Address,
        body: &[u8],
        slots: u8,
        topologies: &[Arc<Topology>],
        now: SystemTime,
    ) -> Result<Vec<Outgoing>, Error> {
        let mut builder = Builder::new(Kernel::best(), self.geometry);
        let make_slot = |_| {
            let mut slot = Slot::default();
            let us = &self.keys;
            let block = |topology: &Arc<Topology>| {
                slot.extend(topology, to, us, &mut builder, &mut self.rng)
            };
            let stubs: Vec<_> = topologies.iter().filter_map(block).collect();
            (slot, stubs)
        };
        let (slots, stubs): (Vec<_>, Vec<_>) = (0..slots).map(make_slot).unzip();
        if stubs.iter().any(Vec::is_empty) {
            return Err(Error::NoTopology);
        }
        let id = self.rng.random();
        self.queue_fragments(id, &content::anonymous(&slots, body), to, &stubs, now)
    }

    /// Fragments are sealed now, so that sending one later is the same work as sending cover.
    fn queue_fragments(
        &mut self,
        id: [u8; 16],
        content: &[u8],
        to: &Address,
        stubs: &[Vec<Stub>],
        now: SystemTime,
    ) -> Result<Vec<Outgoing>, Error> {
        if content.len() > MAX_CONTENT_BYTES {
            return Err(Error::TooLarge);
        }
        let fragments = fragment::split(id, content, self.geometry);
        let sealed = fragments.iter().map(|f| f.seal(&to.key, self.geometry, &mut self.rng));
        let sealed: Vec<_> = sealed.collect::<Option<_>>().ok_or_else(weak_key)?;
        let queued = self.database.change(|db| {
            for slot in stubs {
                replies::add_stubs(db, slot, now)?;
            }
            sealed.into_iter().map(|body| outbox::add(db, Route::To(*to), body)).collect()
        });
        queued.map_err(system)
    }

    /// Spends one slot on each fragment, or none if there are too few.
    pub(crate) fn reply(
        &mut self,
        handle: &[u8; 16],
        body: &[u8],
        epoch: Epoch,
    ) -> Result<Vec<Outgoing>, Error> {
        let geometry = self.geometry;
        let fragments = fragment::split(self.rng.random(), &content::reply(body), geometry);
        let slots = self.database.with(|db| replies::count_slots(db, handle, epoch));
        let slots = slots.map_err(system)? as usize;
        if slots == 0 {
            return Err(Error::NoReplyBlocks);
        }
        if slots < fragments.len() {
            let room = slots * fragment::capacity(geometry) - content::REPLY_OVERHEAD;
            return Err(Error::ReplyTooLong { room });
        }
        let queued = self.database.change(|db| {
            let queue = |fragment: &fragment::Fragment| {
                let slot = replies::take_slot(db, handle, epoch, geometry)?;
                outbox::add(db, Route::Through(slot), fragment.encode(geometry))
            };
            fragments.iter().map(queue).collect()
        });
        queued.map_err(system)
    }
}

fn weak_key() -> Error {
    Error::System("the address has a key of low order, so mail to it would not be secret".into())
}
