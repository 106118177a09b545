//! Putting messages together, each once, in bounded space.

use std::time::{Duration, SystemTime};

use rusqlite::{Connection, OptionalExtension, Result, params};

use super::{MEMORY, seconds};
use crate::mail::fragment::Fragment;

/// About 30 MiB at the default packet size, and so the limit on the number of messages too.
pub(crate) const MOST_FRAGMENTS: u32 = 32_768;
const MOST_FINISHED: u32 = 1_000_000;

/// A sender that went offline in mid-message goes on where it stopped, so it is given days.
const PATIENCE: Duration = Duration::from_secs(14 * 86_400);

/// Adds a fragment to the message `name`. If that completes it, returns its content.
pub(crate) fn add(
    db: &Connection,
    name: &[u8],
    fragment: &Fragment,
    now: SystemTime,
) -> Result<Option<Vec<u8>>> {
    if db.prepare_cached("SELECT 1 FROM finished WHERE name = ?")?.exists([name])? {
        return Ok(None);
    }
    let mut look_up = db.prepare_cached("SELECT count, have FROM partials WHERE name = ?")?;
    let known = look_up.query_row([name], |row| Ok((row.get(0)?, row.get(1)?))).optional()?;
    let (count, have): (u16, u16) = known.unwrap_or((fragment.count, 0));
    let mut insert = db.prepare_cached("INSERT OR IGNORE INTO fragments VALUES (?, ?, ?)")?;
    if count != fragment.count || insert.execute(params![name, fragment.index, fragment.data])? == 0
    {
        return Ok(None);
    }
    if have < count.saturating_sub(1) {
        let mut update =
            db.prepare_cached("INSERT OR REPLACE INTO partials VALUES (?, ?, ?, ?)")?;
        return update.execute(params![name, count, have + 1, seconds(now)]).map(|_| None);
    }
    let mut pieces =
        db.prepare_cached("SELECT data FROM fragments WHERE name = ? ORDER BY position")?;
    let pieces: Vec<Vec<u8>> =
        pieces.query_map([name], |row| row.get(0))?.collect::<Result<_>>()?;
    finish(db, name, now)?;
    Ok(Some(pieces.concat()))
}

fn finish(db: &Connection, name: &[u8], now: SystemTime) -> Result<()> {
    db.prepare_cached("DELETE FROM fragments WHERE name = ?")?.execute([name])?;
    db.prepare_cached("DELETE FROM partials WHERE name = ?")?.execute([name])?;
    db.prepare_cached("INSERT INTO finished VALUES (?, ?)")?
        .execute(params![name, seconds(now)])
        .map(drop)
}

/// The messages that have had no fragment since `cutoff`.
pub(crate) fn stalled(db: &Connection, cutoff: SystemTime) -> Result<u32> {
    db.query_row("SELECT count(*) FROM partials WHERE updated < ?", [seconds(cutoff)], |row| {
        row.get(0)
    })
}

/// Gives up the stalest messages while there are too many fragments, and says how many.
pub(crate) fn make_room(db: &Connection, most: u32, now: SystemTime) -> Result<usize> {
    let sql =
        "SELECT name FROM (SELECT name, sum(have) OVER (ORDER BY updated DESC, rowid DESC) AS total
               FROM partials) WHERE total > ?";
    give_up(db, sql, most.into(), now)
}

/// Gives up messages that are long overdue, and says how many. Forgets old finished ones.
pub(crate) fn expire(db: &Connection, now: SystemTime) -> Result<usize> {
    db.execute("DELETE FROM finished WHERE time < ?", [seconds(now - MEMORY)])?;
    db.execute(
        "DELETE FROM finished WHERE rowid <= (SELECT max(rowid) FROM finished) - ?",
        [MOST_FINISHED],
    )?;
    give_up(db, "SELECT name FROM partials WHERE updated < ?", seconds(now - PATIENCE), now)
}

fn give_up(db: &Connection, select: &str, limit: i64, now: SystemTime) -> Result<usize> {
    let mut select = db.prepare_cached(select)?;
    let names: Vec<Vec<u8>> =
        select.query_map([limit], |row| row.get(0))?.collect::<Result<_>>()?;
    names.iter().try_for_each(|name| finish(db, name, now))?;
    Ok(names.len())
}
