//! The `inbox` table: whole messages that are waiting to be read.

use rusqlite::{Connection, OptionalExtension, Result, Row, params};

use super::damaged;
use crate::{Message, MessageId, ReplyHandle};

const MAX_MESSAGES: u32 = 10_000;
const MAX_BYTES: i64 = 256 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Fullness {
    #[default]
    HasRoom,
    /// Mail stays with the provider.
    Full,
}

/// Answers to our anonymous messages are read first, or a flood at our address would show in how
/// soon we react to them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lane {
    Answers = 0,
    Others = 1,
}

pub(crate) fn add(db: &Connection, handle: &ReplyHandle, body: &[u8]) -> Result<()> {
    db.prepare_cached("INSERT INTO inbox VALUES (NULL, ?, ?)")?
        .execute(params![handle.to_string(), body])
        .map(drop)
}

/// The number of messages, and how full that makes the inbox.
pub(crate) fn size(db: &Connection) -> Result<(u32, Fullness)> {
    let mut totals = db.prepare_cached("SELECT unread, unread_bytes FROM totals")?;
    let (count, bytes): (u32, i64) = totals.query_row([], |row| Ok((row.get(0)?, row.get(1)?)))?;
    let fullness =
        if count < MAX_MESSAGES && bytes < MAX_BYTES { Fullness::HasRoom } else { Fullness::Full };
    Ok((count, fullness))
}

/// The oldest message in `lane` whose id is at least `from`.
pub(crate) fn oldest(db: &Connection, lane: Lane, from: MessageId) -> Result<Option<Message>> {
    let read = |row: &Row| {
        let handle = row.get::<_, String>(1)?.parse().map_err(|_| damaged(1))?;
        Ok(Message::new(MessageId(row.get(0)?), handle, row.get(2)?))
    };
    let sql = "SELECT id, handle, body FROM inbox INDEXED BY inbox_by_lane
               WHERE (substr(handle, 1, 10) <> 'anonymous-') = ? AND id >= ? ORDER BY id LIMIT 1";
    db.prepare_cached(sql)?.query_row([lane as i64, from.0], read).optional()
}

pub(crate) fn remove(db: &Connection, id: MessageId) -> Result<()> {
    db.prepare_cached("DELETE FROM inbox WHERE id = ?")?.execute([id.0]).map(drop)
}
