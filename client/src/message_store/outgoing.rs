//! Queues an application's messages, and makes the fragments of any queued message.

use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use loopmix_crypto::Builder;
use loopmix_protocol::{Address, Epoch, Topology};
use rand::RngExt;

use super::{Date, MessageStore};
use crate::error::system;
use crate::exchange::{Outgoing, Via};
use crate::mail::content;
use crate::mail::fragment::{self, MAX_CONTENT_BYTES};
use crate::mail::reply_block::{Slot, Stub};
use crate::store::outbox::{self, Contents, Purpose, Route, Terms};
use crate::store::{correspondents, partials, replies};
use crate::{Error, OutboxId, SendOptions};

const WEAK_KEY: &str = "the address has a key of low order, so mail to it would not be secret";

/// The date of the reply blocks that are made for these `topologies`. No clock can falsify it.
pub(super) fn first_use(topologies: &[Arc<Topology>]) -> SystemTime {
    topologies.first().map_or(UNIX_EPOCH, |first| first.parameters().validity(first.epoch()).start)
}

impl Date {
    /// For a message that is queued at this date, with no time limit and no receipt.
    pub(super) fn terms(self, purpose: Purpose) -> Terms {
        let (time, is_dated) = (self.now.wall, self.is_settled);
        Terms { purpose, time, is_dated, deadline: None, receipt_name: None }
    }
}

impl MessageStore {
    /// An anonymous message's slots have a block for each of `topologies` that allows one.
    pub(crate) fn send(
        &mut self,
        to: &Address,
        body: &[u8],
        options: SendOptions,
        topologies: &[Arc<Topology>],
        date: Date,
    ) -> Result<OutboxId, Error> {
        if to.key.is_weak() {
            return Err(Error::System(WEAK_KEY.into()));
        }
        let message = self.rng.random();
        let (slots, stubs) = self.make_slots(to, options.reply_blocks.unwrap_or(0), topologies)?;
        let (purpose, content) = match options.reply_blocks {
            Some(_) => (Purpose::Anonymous, Some(content::anonymous(&slots, body))),
            None => (Purpose::Named, content::named(&message, &self.keys, to, body, &mut self.rng)),
        };
        let content =
            content.filter(|content| content.len() <= MAX_CONTENT_BYTES).ok_or(Error::TooLarge)?;
        // A receipt for an anonymous message counts only if it comes through a block of that
        // recipient's. Otherwise it could be sent to each likely address, to see the repeats stop.
        let replier = (purpose == Purpose::Anonymous).then_some(*to);
        let terms = Terms {
            deadline: options.limit().and_then(|limit| date.now.wall.checked_add(limit)),
            receipt_name: options
                .confirm
                .then(|| partials::lasting_name(&partials::name(&message, replier))),
            ..date.terms(purpose)
        };
        let contents = Contents { message, route: Route::To(*to), content };
        let queued = self.database.change(|db| {
            stubs
                .iter()
                .try_for_each(|slot| replies::add_stubs(db, slot, first_use(topologies)))?;
            if purpose == Purpose::Named {
                correspondents::add(db, to)?;
            }
            outbox::add(db, &terms, &contents, body.len())
        });
        Ok(self.transfers.start(queued.map_err(system)?, self.geometry, date.now))
    }

    /// Returns the slots for `holder`, and the stubs of each.
    pub(super) fn make_slots(
        &mut self,
        holder: &Address,
        count: u8,
        topologies: &[Arc<Topology>],
    ) -> Result<(Vec<Slot>, Vec<Vec<Stub>>), Error> {
        let make_slot = |_| {
            let mut builder = Builder::new(self.kernel, self.geometry);
            let mut slot = Slot::default();
            let block = |topology: &Arc<Topology>| {
                slot.extend(topology, holder, &self.keys, &mut builder, &mut self.rng)
            };
            let stubs: Vec<_> = topologies.iter().filter_map(block).collect();
            if stubs.is_empty() { Err(Error::NoTopology) } else { Ok((slot, stubs)) }
        };
        (0..count).map(make_slot).collect()
    }

    /// Sets a slot aside for each data fragment, or none if there are too few.
    pub(crate) fn reply(
        &mut self,
        handle: &[u8; 16],
        body: &[u8],
        date: Date,
    ) -> Result<OutboxId, Error> {
        let epoch = date.earliest_epoch();
        let geometry = self.geometry;
        let content = content::reply(body);
        let needed = fragment::count(content.len(), geometry);
        let slots = self.database.with(|db| replies::count_slots(db, handle, epoch));
        let slots = slots.map_err(system)? as usize;
        if slots == 0 {
            return Err(Error::NoReplyBlocks);
        }
        if slots < needed {
            let room = slots * fragment::capacity(geometry) - content::REPLY_OVERHEAD;
            return Err(Error::ReplyTooLong { room });
        }
        let message = self.rng.random();
        let terms = date.terms(Purpose::Reply);
        let queued = self.database.change(|db| {
            let slots = replies::take_slots(db, handle, needed, epoch, geometry)?;
            let route = Route::Blocks { slots, handle: Some(*handle) };
            outbox::add(db, &terms, &Contents { message, route, content }, body.len())
        });
        Ok(self.transfers.start(queued.map_err(system)?, geometry, date.now))
    }

    /// Makes a message's next `count` fragments. A reply gets only as many as there are blocks for.
    pub(super) fn make_fragments(
        &mut self,
        id: OutboxId,
        count: usize,
        epoch: Epoch,
    ) -> Result<Vec<Outgoing>> {
        let Some(active) = self.transfers.get(id) else { return Ok(Vec::new()) };
        let (purpose, priority) = (active.terms.purpose, active.priority());
        let turns = active.transfer.sent()..active.transfer.sent() + count;
        let geometry = self.geometry;
        let Contents { message, route, content } =
            self.database.with(|db| outbox::contents(db, id, geometry))?;
        ensure!(!content.is_empty(), "its content in client.db is damaged; send it again");
        let vias: Vec<_> = match route {
            Route::To(address) => vec![Via::Address(address); count],
            Route::Blocks { mut slots, handle } => {
                if let Some(handle) = handle.filter(|_| slots.len() < turns.end) {
                    self.database.change(|db| {
                        let lacking = turns.end - slots.len();
                        slots.extend(replies::take_slots(db, &handle, lacking, epoch, geometry)?);
                        outbox::set_slots(db, id, &slots)
                    })?;
                }
                slots.into_iter().take(turns.end).skip(turns.start).map(Via::Block).collect()
            }
        };
        if purpose == Purpose::OldFragment {
            return Ok(vias
                .into_iter()
                .map(|via| Outgoing { id, priority, via, body: content.clone() })
                .collect());
        }
        let fragments = fragment::for_turns(message, &content, turns, geometry);
        let finish = |(via, fragment): (Via, fragment::Fragment)| {
            let body = match &via {
                Via::Address(to) => {
                    fragment.seal(&to.key, geometry, &mut self.rng).context(WEAK_KEY)?
                }
                Via::Block(_) => fragment.encode(geometry),
            };
            Ok(Outgoing { id, priority, via, body })
        };
        vias.into_iter().zip(fragments).map(finish).collect()
    }
}
