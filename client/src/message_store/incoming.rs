//! Decrypts the packets that pulls bring, reassembles messages, and adds them to the inbox.

use anyhow::Result;
use loopmix_crypto::{Geometry, Kernel, SecureRng, open_payload};
use loopmix_protocol::Address;
use loopmix_protocol::loops::LoopId;
use loopmix_protocol::user::Content;
use rand::RngExt;
use rusqlite::Connection;

use super::{Date, MessageStore, WantedReceipt};
use crate::config::ReceiptPolicy;
use crate::exchange::Piece;
use crate::handle::Way;
use crate::keys::Keys;
use crate::mail::content::{self, Origin, Whole};
use crate::mail::fragment::Fragment;
use crate::status::Loss;
use crate::store::inbox::{self, Fullness};
use crate::store::{outbox, partials, replies};
use crate::{Delivery, OutboxId, ReplyHandle};

/// The outcome of storing a batch of pieces.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Filed {
    pub(crate) loops: Vec<LoopId>,
    pub(crate) losses: Vec<Loss>,
    pub(crate) messages: usize,
    /// The places in the batch of the pieces that there is no room for.
    pub(crate) left: Vec<usize>,
}

struct IncomingBatch<'a> {
    db: &'a Connection,
    keys: &'a Keys,
    geometry: Geometry,
    kernel: Kernel,
    rng: &'a mut SecureRng,
    date: Date,
    filed: Filed,
    added_fragments: bool,
    receipt_policy: ReceiptPolicy,
    wanted_receipts: &'a mut Vec<WantedReceipt>,
    confirmed: &'a mut Vec<OutboxId>,
}

impl MessageStore {
    /// Stores `pieces` in one transaction, after which the provider may delete all but those that
    /// are left. Storing a piece twice does no harm.
    pub(crate) fn file(&mut self, pieces: &[Piece], date: Date) -> Result<Filed> {
        let Self { database, keys, geometry, kernel, rng, receipt_policy, wanted_receipts, .. } =
            self;
        let mut confirmed = Vec::new();
        let filed = database.change(|db| {
            let geometry = *geometry;
            let filed = Filed::default();
            let mut batch = IncomingBatch {
                db,
                keys,
                geometry,
                kernel: *kernel,
                rng,
                date,
                filed,
                added_fragments: false,
                receipt_policy: *receipt_policy,
                wanted_receipts,
                confirmed: &mut confirmed,
            };
            for (place, piece) in pieces.iter().enumerate() {
                batch.take(place, piece)?;
            }
            if batch.added_fragments {
                let discarded = partials::make_room(db, partials::MAX_FRAGMENTS)?;
                batch.filed.losses.extend(vec![Loss::Incomplete; discarded]);
            }
            Ok(batch.filed)
        })?;
        confirmed
            .into_iter()
            .try_for_each(|id| self.finish(id, Delivery::Confirmed, None, date))?;
        Ok(filed)
    }
}

impl IncomingBatch<'_> {
    fn take(&mut self, place: usize, piece: &Piece) -> rusqlite::Result<()> {
        match self.open(piece)? {
            Err(loss) => self.filed.losses.push(loss),
            Ok((fragment, _)) if fragment.is_loop() => {
                self.filed.loops.push(LoopId(fragment.message))
            }
            // Replies are few, and a flood at our address must not hold them up.
            Ok((fragment, None)) if self.lacks_room(&fragment)? => self.filed.left.push(place),
            Ok((fragment, replier)) => self.reassemble(&fragment, replier)?,
        }
        Ok(())
    }

    /// The provider hands out the oldest packets first. So whatever needs no room is always taken,
    /// or it would stand in the way of receipts.
    fn lacks_room(&self, fragment: &Fragment) -> rusqlite::Result<bool> {
        let is_whole = (fragment.index, fragment.count) == (0, 1);
        Ok(inbox::size(self.db)?.1 == Fullness::Full
            && !(is_whole && content::is_about_receipt(&fragment.data))
            && !partials::is_finished(self.db, &fragment.message)?)
    }

    /// Stores a fragment, and delivers its message if that is now complete.
    fn reassemble(
        &mut self,
        fragment: &Fragment,
        replier: Option<Address>,
    ) -> rusqlite::Result<()> {
        let name = partials::name(&fragment.message, replier);
        self.added_fragments = true;
        let Some(content) =
            partials::add(self.db, &name, fragment, self.geometry, self.date.latest())?
        else {
            return Ok(());
        };
        match content::read(&fragment.message, &content, replier, self.keys, self.geometry) {
            Some(Whole::Mail(origin, body)) => self.deliver(origin, &body)?,
            Some(Whole::Request(asker, about)) => {
                if partials::is_finished(self.db, &about)?
                    && self.receipt_policy.allows(self.db, &asker)?
                {
                    self.wanted_receipts.push(WantedReceipt { asker, about });
                }
            }
            Some(Whole::Receipt(about)) => {
                let name = partials::lasting_name(&partials::name(&about, replier));
                self.confirmed.extend(outbox::awaiting(self.db, &name)?);
            }
            None => self.filed.losses.push(Loss::Unreadable),
        }
        Ok(())
    }

    fn open(&self, piece: &Piece) -> rusqlite::Result<Result<(Fragment, Option<Address>), Loss>> {
        if piece.content == Content::Mail {
            let fragment = open_payload(&piece.payload)
                .and_then(|sealed| Fragment::open(&self.keys.mail, sealed, self.geometry));
            return Ok(fragment.map(|fragment| (fragment, None)).ok_or(Loss::Unreadable));
        }
        let Some(stub) = replies::stub(self.db, piece.identifier)? else {
            return Ok(Err(Loss::UnknownReplyBlock));
        };
        let Some(fragment) = stub.open(&piece.payload, self.kernel, self.geometry) else {
            return Ok(Err(Loss::Unreadable));
        };
        replies::spend(self.db, piece.identifier)?;
        Ok(Ok((fragment, Some(stub.holder))))
    }

    fn deliver(&mut self, origin: Origin, body: &[u8]) -> rusqlite::Result<()> {
        let way = match origin {
            Origin::Named(sender) => Way::Openly(sender),
            Origin::Reply(replier) => Way::Anonymously(replier),
            Origin::Anonymous(slots) => {
                let name = self.rng.random();
                for mut slot in slots {
                    slot.keep_usable(self.date.epochs());
                    replies::add_slot(self.db, &name, &slot)?;
                }
                Way::Blocks(name)
            }
        };
        self.filed.messages += 1;
        inbox::add(self.db, &ReplyHandle(way), body)
    }
}
