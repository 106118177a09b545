//! The `inbox` table: whole messages that are waiting to be read.

use rusqlite::{Connection, OptionalExtension, Result, Row, params};

use super::damaged;
use crate::{Message, MessageId, ReplyHandle};

const MAX_MESSAGES: u32 = 10_000;
const MAX_BYTES: i64 = 256 << 20;

pub(crate) fn add(db: &Connection, handle: &ReplyHandle, body: &[u8]) -> Result<()> {
    db.execute("INSERT INTO inbox VALUES (NULL, ?, ?)", params![handle.to_string(), body]).map(drop)
}

/// The number of messages, and whether the inbox is full.
pub(crate) fn size(db: &Connection) -> Result<(u32, bool)> {
    let mut sum =
        db.prepare_cached("SELECT count(*), coalesce(sum(length(body)), 0) FROM inbox")?;
    let (count, bytes): (u32, i64) = sum.query_row([], |row| Ok((row.get(0)?, row.get(1)?)))?;
    Ok((count, count >= MAX_MESSAGES || bytes >= MAX_BYTES))
}

/// The oldest message that is not `taken`. Answers to our anonymous messages come first, or a flood
/// at our address would show in how soon we react to them.
pub(crate) fn oldest(
    db: &Connection,
    taken: impl Fn(MessageId) -> bool,
) -> Result<Option<Message>> {
    let mut list =
        db.prepare_cached("SELECT id FROM inbox ORDER BY handle NOT LIKE 'anonymous-%', id")?;
    let mut ids = list.query_map([], |row| row.get(0).map(MessageId))?;
    let Some(id) = ids.find(|id| !id.as_ref().is_ok_and(|&id| taken(id))).transpose()? else {
        return Ok(None);
    };
    let read = |row: &Row| {
        let handle = row.get::<_, String>(0)?.parse().map_err(|_| damaged(0))?;
        Ok(Message::new(id, handle, row.get(1)?))
    };
    db.query_row("SELECT handle, body FROM inbox WHERE id = ?", [id.0], read).optional()
}

pub(crate) fn remove(db: &Connection, id: MessageId) -> Result<()> {
    db.execute("DELETE FROM inbox WHERE id = ?", [id.0]).map(drop)
}
