//! The reply block tables: `slots` that others gave us, and `stubs` of the blocks that we gave out.

use std::collections::BTreeMap;
use std::time::SystemTime;

use loopmix_crypto::{Geometry, ReplyKeys};
use loopmix_protocol::{Address, Epoch, Parameters};
use rusqlite::{Connection, OptionalExtension, Result, Row, params};
use zeroize::Zeroizing;

use super::{RETENTION, damaged, seconds};
use crate::mail::reply_block::{Slot, Stub};

pub(crate) fn add_slot(db: &Connection, handle: &[u8; 16], slot: &Slot) -> Result<()> {
    let Some(last) = slot.last_epoch() else { return Ok(()) };
    db.execute("INSERT INTO slots VALUES (?, ?, ?)", params![handle, last.0, slot.encode()])
        .map(drop)
}

pub(crate) fn count_slots(db: &Connection, handle: &[u8; 16], epoch: Epoch) -> Result<u32> {
    let sql = "SELECT count(*) FROM slots WHERE handle = ? AND last_epoch >= ?";
    db.query_row(sql, params![handle, epoch.0], |row| row.get(0))
}

/// Removes and returns up to `count` of the oldest of `handle`'s slots that have not expired.
pub(crate) fn take_slots(
    db: &Connection,
    handle: &[u8; 16],
    count: usize,
    epoch: Epoch,
    geometry: Geometry,
) -> Result<Vec<Slot>> {
    let sql = "DELETE FROM slots WHERE rowid IN
               (SELECT rowid FROM slots WHERE handle = ? AND last_epoch >= ? ORDER BY rowid LIMIT ?) RETURNING slot, rowid";
    let read = |row: &Row| {
        let slot = Slot::decode(&mut &row.get::<_, Vec<u8>>(0)?[..], geometry).ok_or(damaged(0))?;
        Ok((row.get(1)?, slot))
    };
    // SQLite returns deleted rows in no particular order.
    let mut take = db.prepare_cached(sql)?;
    let by_age: BTreeMap<i64, Slot> =
        take.query_map(params![handle, epoch.0, count as i64], read)?.collect::<Result<_>>()?;
    Ok(by_age.into_values().collect())
}

/// Keeps the stubs of one slot's blocks, which cannot be used before this `time`.
pub(crate) fn add_stubs(db: &Connection, stubs: &[Stub], time: SystemTime) -> Result<()> {
    let mut insert = db.prepare_cached("INSERT INTO stubs VALUES (?, ?, ?, ?, ?, ?, ?)")?;
    for Stub { identifier, epoch, key, hops, holder } in stubs {
        let slot = stubs[0].identifier;
        let holder = holder.to_bytes();
        insert.execute(params![
            identifier,
            slot,
            **key,
            hops.expose(),
            holder,
            seconds(time),
            epoch.map(|epoch| epoch.0)
        ])?;
    }
    Ok(())
}

pub(crate) fn stub(db: &Connection, identifier: [u8; 16]) -> Result<Option<Stub>> {
    let read = |row: &Row| {
        let hops = ReplyKeys::from_bytes(&Zeroizing::new(row.get::<_, Vec<u8>>(1)?));
        let holder = Address::from_bytes(&row.get::<_, Vec<u8>>(2)?).ok_or(damaged(2))?;
        let epoch = row.get::<_, Option<u32>>(3)?.map(Epoch);
        Ok(Stub { identifier, epoch, key: Zeroizing::new(row.get(0)?), hops, holder })
    };
    db.query_row(
        "SELECT key, hops, holder, epoch FROM stubs WHERE identifier = ?",
        [identifier],
        read,
    )
    .optional()
}

/// Spends a block, and with it the other epochs' blocks of its slot.
pub(crate) fn spend(db: &Connection, identifier: [u8; 16]) -> Result<()> {
    let sql = "DELETE FROM stubs WHERE slot = (SELECT slot FROM stubs WHERE identifier = ?)";
    db.execute(sql, [identifier]).map(drop)
}

pub(crate) fn expire(db: &Connection, epoch: Epoch, now: SystemTime, most: u32) -> Result<()> {
    let sql =
        "DELETE FROM slots WHERE rowid IN (SELECT rowid FROM slots WHERE last_epoch < ? LIMIT ?)";
    db.execute(sql, (epoch.0, most))?;
    let sql = "DELETE FROM stubs WHERE rowid IN (SELECT rowid FROM stubs WHERE time < ? LIMIT ?)";
    db.execute(sql, (seconds(now - RETENTION), most)).map(drop)
}

/// The oldest epoch whose blocks may still bring a reply, if the reply queue was empty at `time`.
pub(crate) fn oldest_live_epoch(parameters: &Parameters, time: SystemTime) -> Epoch {
    // One more epoch allows for a reply that the provider was slow to store.
    parameters.epoch.epoch_at(time - parameters.grace()).minus(1)
}

/// Forgets the blocks of earlier epochs. Their stubs say whom this client wrote to anonymously.
pub(crate) fn forget_blocks_before(db: &Connection, oldest: Epoch) -> Result<()> {
    db.prepare_cached("DELETE FROM stubs WHERE epoch < ?")?.execute([oldest.0])?;
    // A finished reply is remembered only while a block that could repeat it is.
    let sql = "DELETE FROM finished INDEXED BY finished_replies
               WHERE length(name) > 16 AND time < coalesce((SELECT min(time) FROM stubs), ?)";
    db.prepare_cached(sql)?.execute([i64::MAX]).map(drop)
}
