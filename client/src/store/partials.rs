//! Reassembles messages from fragments, in bounded space, and discards duplicates.

use std::time::{Duration, SystemTime};

use loopmix_crypto::Geometry;
use loopmix_protocol::Address;
use ring::digest::{SHA256, digest};
use rusqlite::{Connection, OptionalExtension, Params, Result, params};

use super::{RETENTION, seconds};
use crate::mail::fragment::{self, Fragment};

/// About 30 MiB at the default packet size, and so the limit on the number of messages too.
pub(crate) const MAX_FRAGMENTS: u32 = 32_768;
const ID_BYTES: usize = 16;
const MAX_FINISHED: u32 = 1_000_000;

/// How long an incomplete message is kept. A sender that goes offline may resume days later.
const REASSEMBLY_TIMEOUT: Duration = Duration::from_secs(14 * 86_400);

/// A message's name includes its replier, so that they cannot add to a message from anyone else.
pub(crate) fn name(message: &[u8; 16], replier: Option<Address>) -> Vec<u8> {
    [&message[..], &replier.map(|address| address.to_bytes()).unwrap_or_default()].concat()
}

pub(crate) fn is_finished(db: &Connection, name: &[u8]) -> Result<bool> {
    db.prepare_cached("SELECT 1 FROM finished WHERE name = ?")?.exists([lasting_name(name)])
}

/// Adds a fragment to the message `name`. If that makes enough, returns its content, which is empty
/// if the fragments do not fit together. So each message is decoded once at most.
pub(crate) fn add(
    db: &Connection,
    name: &[u8],
    fragment: &Fragment,
    geometry: Geometry,
    now: SystemTime,
) -> Result<Option<Vec<u8>>> {
    if is_finished(db, name)? {
        return Ok(None);
    }
    let mut look_up = db.prepare_cached("SELECT count, have FROM partials WHERE name = ?")?;
    let known = look_up.query_row([name], |row| Ok((row.get(0)?, row.get(1)?))).optional()?;
    let (count, have): (u16, u16) = known.unwrap_or((fragment.count, 0));
    if count != fragment.count {
        return Ok(None);
    }
    let mut insert = db.prepare_cached("INSERT OR IGNORE INTO fragments VALUES (?, ?, ?)")?;
    let is_duplicate = insert.execute(params![name, fragment.index, fragment.data])? == 0;
    if is_duplicate {
        return Ok(None);
    }
    if have < count.saturating_sub(1) {
        // `REPLACE` would not run the trigger for the old row.
        db.prepare_cached("DELETE FROM partials WHERE name = ?")?.execute([name])?;
        let mut update = db.prepare_cached("INSERT INTO partials VALUES (?, ?, ?, ?, 0)")?;
        update.execute(params![name, count, have + 1, seconds(now)])?;
        return Ok(None);
    }
    let mut pieces =
        db.prepare_cached("SELECT position, data FROM fragments WHERE name = ? ORDER BY position")?;
    let pieces: Vec<_> =
        pieces.query_map([name], |row| Ok((row.get(0)?, row.get(1)?)))?.collect::<Result<_>>()?;
    forget(db, name)?;
    db.prepare_cached("INSERT INTO finished VALUES (?, ?)")?
        .execute(params![lasting_name(name), seconds(now)])?;
    Ok(Some(fragment::join(&pieces, count, geometry).unwrap_or_default()))
}

fn forget(db: &Connection, name: &[u8]) -> Result<()> {
    db.prepare_cached("DELETE FROM fragments WHERE name = ?")?.execute([name])?;
    db.prepare_cached("DELETE FROM partials WHERE name = ?")?.execute([name]).map(drop)
}

/// A reply's name has an address that this client wrote to anonymously, which must not be kept.
pub(crate) fn lasting_name(name: &[u8]) -> Vec<u8> {
    if name.len() == ID_BYTES { name.into() } else { digest(&SHA256, name).as_ref().into() }
}

pub(crate) fn any(db: &Connection) -> Result<bool> {
    db.prepare_cached("SELECT 1 FROM partials")?.exists([])
}

/// Counts the messages that have had no fragment since `cutoff`, or since an earlier call's.
pub(crate) fn stalled(db: &Connection, cutoff: SystemTime) -> Result<u32> {
    let sql = "UPDATE partials INDEXED BY partials_moving SET is_stalled = 1 WHERE NOT is_stalled AND updated < ?";
    db.prepare_cached(sql)?.execute([seconds(cutoff)])?;
    db.prepare_cached("SELECT stalled FROM totals")?.query_row([], |row| row.get(0))
}

/// Discards the stalest messages until at most `most` fragments remain, and returns how many.
/// Replies are spared, or a flood at our address would show in an anonymous conversation.
pub(crate) fn make_room(db: &Connection, most: u32) -> Result<usize> {
    let sql = "SELECT name FROM partials WHERE length(name) = 16 ORDER BY updated, rowid LIMIT 1";
    let mut discarded = 0;
    while db.prepare_cached("SELECT 1 FROM totals WHERE fragments > ?")?.exists([most])?
        && discard(db, sql, [])? > 0
    {
        discarded += 1;
    }
    Ok(discarded)
}

/// Discards long overdue messages, and returns how many. Also forgets old finished ones.
pub(crate) fn expire(db: &Connection, now: SystemTime, most: u32) -> Result<usize> {
    let sql =
        "DELETE FROM finished WHERE rowid IN (SELECT rowid FROM finished WHERE time < ? LIMIT ?)";
    db.execute(sql, (seconds(now - RETENTION), most))?;
    db.execute(
        "DELETE FROM finished WHERE rowid <= (SELECT max(rowid) FROM finished) - ?",
        [MAX_FINISHED],
    )?;
    let sql = "SELECT name FROM partials WHERE updated < ? LIMIT ?";
    discard(db, sql, (seconds(now - REASSEMBLY_TIMEOUT), most))
}

/// Brings times back to the `latest` that it can be, if a clock that was ahead has set them.
pub(crate) fn mend_times(db: &Connection, latest: SystemTime) -> Result<()> {
    db.execute("UPDATE partials SET updated = ?1 WHERE updated > ?1", [seconds(latest)]).map(drop)
}

/// They do not count as finished, so that their senders can repeat them, and get no false receipt.
fn discard(db: &Connection, select: &str, params: impl Params) -> Result<usize> {
    let mut select = db.prepare_cached(select)?;
    let names: Vec<Vec<u8>> = select.query_map(params, |row| row.get(0))?.collect::<Result<_>>()?;
    for name in &names {
        forget(db, name)?;
    }
    Ok(names.len())
}
