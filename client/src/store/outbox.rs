//! The outbox's tables. `outgoing` says how far each message has come, and `contents` has the bytes
//! and the route of those that are still being sent.

use std::time::{Duration, SystemTime};

use loopmix_crypto::Geometry;
use loopmix_protocol::{Address, NodeId};
use rusqlite::{Connection, OptionalExtension, Result, Row, params};

use super::{damaged, seconds, time};
use crate::mail::reply_block::Slot;
use crate::repair::Checkpoint;
use crate::{Delivery, OutboxEntry, OutboxId};

/// How long a message is listed after it has ended.
const LISTED_FOR: Duration = Duration::from_secs(7 * 86_400);
/// The most that one list has.
const MOST_LISTED: u32 = 10_000;

/// What a message is for. The first three are not the application's, and are not listed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// One fragment, ready to send, that the first release left in its outbox.
    OldFragment = 0,
    Request = 1,
    Receipt = 2,
    Named = 3,
    Anonymous = 4,
    Reply = 5,
}

impl Purpose {
    pub(crate) fn is_listed(self) -> bool {
        self as u8 >= Self::Named as u8
    }
}

/// How a message is to travel.
#[derive(Clone, Debug)]
pub(crate) enum Route {
    To(Address),
    /// Each fragment has its own slot, in order. More may be taken from those under `handle`.
    Blocks {
        slots: Vec<Slot>,
        handle: Option<[u8; 16]>,
    },
}

/// All that it takes to make a message's fragments.
pub(crate) struct Contents {
    pub(crate) message: [u8; 16],
    pub(crate) route: Route,
    pub(crate) content: Vec<u8>,
}

/// The terms on which a message is sent.
#[derive(Clone, Debug)]
pub(crate) struct Terms {
    pub(crate) purpose: Purpose,
    /// When it was queued. Nothing of a receipt leaves before then.
    pub(crate) time: SystemTime,
    /// Whether its times are by a clock that had settled. If not, they are right only in relation
    /// to each other.
    pub(crate) is_dated: bool,
    pub(crate) deadline: Option<SystemTime>,
    /// If it asks for a receipt, what that will be known by.
    pub(crate) receipt_name: Option<Vec<u8>>,
}

/// A message that is still being sent.
pub(crate) struct Unfinished {
    pub(crate) id: OutboxId,
    pub(crate) terms: Terms,
    /// The recipient's, unless it goes through reply blocks.
    pub(crate) provider: Option<NodeId>,
    pub(crate) content_bytes: usize,
    pub(crate) checkpoint: Checkpoint,
    /// When it was last set to be repeated, if it has ever asked for a receipt.
    pub(crate) repeat_at: Option<SystemTime>,
}

fn encode(slots: &[Slot]) -> Vec<u8> {
    slots.iter().flat_map(Slot::encode).collect()
}

/// `body_bytes` is the size that the application knows it by.
pub(crate) fn add(
    db: &Connection,
    terms: &Terms,
    contents: &Contents,
    body_bytes: usize,
) -> Result<Unfinished> {
    let (recipient, slots, handle) = match &contents.route {
        Route::To(address) => (Some(address), None, None),
        Route::Blocks { slots, handle } => (None, Some(encode(slots)), *handle),
    };
    let shown = recipient.filter(|_| terms.purpose == Purpose::Named).map(Address::to_string);
    let sql = "INSERT INTO outgoing (purpose, shown_recipient, bytes, receipt_name, has_ended) VALUES (?, ?, ?, ?, 0)";
    db.prepare_cached(sql)?.execute(params![
        terms.purpose as u8,
        shown,
        body_bytes as i64,
        terms.receipt_name
    ])?;
    let id = OutboxId(db.last_insert_rowid());
    set_dates(db, id, terms)?;
    let provider = recipient.map(|address| address.provider);
    let recipient = recipient.map(Address::to_bytes);
    db.prepare_cached("INSERT INTO contents VALUES (?, ?, ?, ?, ?, ?)")?.execute(params![
        id.0,
        contents.message,
        recipient,
        handle,
        slots,
        contents.content
    ])?;
    Ok(Unfinished {
        id,
        terms: terms.clone(),
        provider,
        content_bytes: contents.content.len(),
        checkpoint: Checkpoint::default(),
        repeat_at: None,
    })
}

pub(crate) fn unfinished(db: &Connection) -> Result<Vec<Unfinished>> {
    use Purpose::*;
    let read = |row: &Row| {
        let code: u8 = row.get(1)?;
        let mut purposes = [OldFragment, Request, Receipt, Named, Anonymous, Reply].into_iter();
        let terms = Terms {
            purpose: purposes.find(|&purpose| purpose as u8 == code).ok_or(damaged(1))?,
            time: time(row.get(2)?),
            is_dated: row.get(10)?,
            deadline: row.get::<_, Option<i64>>(3)?.map(time),
            receipt_name: row.get(4)?,
        };
        let checkpoint = Checkpoint {
            sent: row.get(5)?,
            credit: row.get(6)?,
            has_arrived: row.get(7)?,
            at_risk: row.get(11)?,
        };
        let recipient = row.get::<_, Option<Vec<u8>>>(12)?;
        let content_bytes = row.get::<_, u32>(8)? as usize;
        Ok(Unfinished {
            id: OutboxId(row.get(0)?),
            terms,
            provider: recipient.and_then(|bytes| Some(Address::from_bytes(&bytes)?.provider)),
            content_bytes,
            checkpoint,
            repeat_at: row.get::<_, Option<i64>>(9)?.map(time),
        })
    };
    let sql = "SELECT id, purpose, time, deadline, receipt_name, sent, credit, has_arrived, length(content), repeat_at,
               is_dated, at_risk, recipient FROM contents JOIN outgoing USING (id)";
    db.prepare(sql)?.query_map([], read)?.collect()
}

pub(crate) fn contents(db: &Connection, id: OutboxId, geometry: Geometry) -> Result<Contents> {
    let read = |row: &Row| {
        let route = match row.get::<_, Option<Vec<u8>>>(1)? {
            Some(recipient) => Route::To(Address::from_bytes(&recipient).ok_or(damaged(1))?),
            None => {
                let bytes: Vec<u8> = row.get(3)?;
                let mut rest = &bytes[..];
                let slots = std::iter::from_fn(|| Slot::decode(&mut rest, geometry)).collect();
                Route::Blocks { slots, handle: row.get(2)? }
            }
        };
        Ok(Contents { message: row.get(0)?, route, content: row.get(4)? })
    };
    let sql = "SELECT message, recipient, handle, slots, content FROM contents WHERE id = ?";
    db.prepare_cached(sql)?.query_row([id.0], read)
}

pub(crate) fn set_slots(db: &Connection, id: OutboxId, slots: &[Slot]) -> Result<()> {
    db.execute("UPDATE contents SET slots = ? WHERE id = ?", params![encode(slots), id.0]).map(drop)
}

pub(crate) fn set_dates(db: &Connection, id: OutboxId, terms: &Terms) -> Result<()> {
    // Rounded up, so that no message is given up early.
    let deadline = terms.deadline.map(|deadline| seconds(deadline).saturating_add(1));
    db.prepare_cached("UPDATE outgoing SET time = ?, deadline = ?, is_dated = ? WHERE id = ?")?
        .execute(params![seconds(terms.time), deadline, terms.is_dated, id.0])
        .map(drop)
}

pub(crate) fn set_repeat(db: &Connection, id: OutboxId, at: SystemTime) -> Result<()> {
    db.execute("UPDATE outgoing SET repeat_at = ? WHERE id = ?", [seconds(at), id.0]).map(drop)
}

/// A message that is being repeated `is_sent`, though its checkpoint has started again.
pub(crate) fn save(
    db: &Connection,
    id: OutboxId,
    checkpoint: Checkpoint,
    is_sent: bool,
) -> Result<()> {
    let Checkpoint { sent, credit, has_arrived, at_risk } = checkpoint;
    let sql =
        "UPDATE outgoing SET sent = ?1, credit = ?2, has_arrived = ?3, at_risk = ?4, state = ?5,
               repeat_at = iif(?5, repeat_at, NULL) WHERE id = ?6";
    db.prepare_cached(sql)?
        .execute(params![sent, credit, has_arrived, at_risk, is_sent, id.0])
        .map(drop)
}

/// Deletes a message's contents, and records its outcome if it is to be listed. `now` is the time,
/// if that is known.
pub(crate) fn finish(
    db: &Connection,
    id: OutboxId,
    state: Delivery,
    reason: Option<&str>,
    now: Option<SystemTime>,
) -> Result<()> {
    db.prepare_cached("DELETE FROM contents WHERE id = ?")?.execute([id.0])?;
    db.prepare_cached("DELETE FROM outgoing WHERE id = ? AND purpose < ?")?
        .execute([id.0, Purpose::Named as i64])?;
    // A receipt may still come for a message that was given up.
    let sql = "UPDATE outgoing SET state = ?1, reason = ?2, has_ended = 1, time = coalesce(?5, 0), is_dated = ?5 NOTNULL,
               receipt_name = iif(?1 = ?3, receipt_name, NULL) WHERE id = ?4";
    db.prepare_cached(sql)?
        .execute(params![state as u8, reason, Delivery::GivenUp as u8, id.0, now.map(seconds)])
        .map(drop)
}

/// The message that awaits the receipt of this name.
pub(crate) fn awaiting(db: &Connection, receipt_name: &[u8]) -> Result<Option<OutboxId>> {
    let mut find = db.prepare_cached("SELECT id FROM outgoing WHERE receipt_name = ?")?;
    find.query_row([receipt_name], |row| row.get(0).map(OutboxId)).optional()
}

/// The application's latest messages, oldest first, or `only` one of them.
pub(crate) fn entries(db: &Connection, only: Option<OutboxId>) -> Result<Vec<OutboxEntry>> {
    use Delivery::*;
    let read = |row: &Row| {
        let state = *[Queued, Sent, Confirmed, GivenUp]
            .get(row.get::<_, u8>(1)? as usize)
            .ok_or(damaged(1))?;
        let awaits_receipt: bool = row.get(2)?;
        Ok(OutboxEntry {
            id: OutboxId(row.get(0)?),
            state,
            is_settled: state != Queued && !(state == Sent && awaits_receipt),
            reason: row.get(3)?,
            to: row.get(4)?,
            bytes: row.get::<_, u32>(5)?.into(),
            packets_sent: row.get::<_, u32>(6)?.into(),
            packets_left: 0,
        })
    };
    let sql = "SELECT id, state, receipt_name IS NOT NULL, reason, shown_recipient, bytes, sent FROM outgoing
               WHERE id BETWEEN ? AND ? AND purpose >= ? ORDER BY id DESC LIMIT ?";
    let (first, last) = only.map_or((0, i64::MAX), |id| (id.0, id.0));
    let mut list = db.prepare_cached(sql)?;
    let mut entries: Vec<_> = list
        .query_map(params![first, last, Purpose::Named as u8, MOST_LISTED], read)?
        .collect::<Result<_>>()?;
    entries.reverse();
    Ok(entries)
}

/// A message that ended at an unknown time is listed as if it had ended `now`.
pub(crate) fn expire(db: &Connection, now: SystemTime) -> Result<()> {
    let sql = "UPDATE outgoing SET time = ?, is_dated = 1 WHERE has_ended AND is_dated = 0";
    db.execute(sql, [seconds(now)])?;
    let sql = "DELETE FROM outgoing WHERE has_ended AND is_dated = 1 AND time < ?";
    db.execute(sql, [seconds(now - LISTED_FOR)]).map(drop)
}
