//! The database as a file: opening it, and looking after its log.

use std::path::Path;

use anyhow::Result;
use loopmix_base::database::Database;

use super::{FILE, SCHEMA};

/// Makes the tables agree with each other again, after damage has cost some of their rows.
/// The purposes below 3 are those that the outbox does not list, and state 3 is given up.
const TIDY: &str = "
    INSERT INTO missed SELECT 0, 0 WHERE NOT EXISTS (SELECT 1 FROM missed);
    DELETE FROM contents WHERE id NOT IN (SELECT id FROM outgoing);
    DELETE FROM outgoing WHERE purpose < 3 AND id NOT IN (SELECT id FROM contents);
    UPDATE outgoing SET state = 3, reason = 'it was lost to damage in client.db', has_ended = 1, time = 0, is_dated = 0
        WHERE NOT has_ended AND id NOT IN (SELECT id FROM contents);
    DELETE FROM fragments WHERE name NOT IN (SELECT name FROM partials);
    UPDATE partials SET have = (SELECT count(*) FROM fragments WHERE fragments.name = partials.name);
    DELETE FROM totals;
    INSERT INTO totals SELECT count(*), coalesce(sum(length(body)), 0),
        (SELECT coalesce(sum(have), 0) FROM partials WHERE length(name) = 16),
        (SELECT count(*) FROM partials WHERE is_stalled) FROM inbox;
";

pub(crate) fn open(state_dir: &Path) -> Result<Database> {
    let mut database = Database::open(&state_dir.join(FILE), &SCHEMA)?.checked(&SCHEMA, TIDY)?;
    // Mail that has been read should not linger in free pages.
    database.with(|db| db.pragma_update(None, "secure_delete", true))?;
    Ok(database)
}

/// A number that grows whenever this client changes a row. Asking for it costs no I/O.
pub(crate) fn changes(database: &mut Database) -> Result<u64> {
    database.with(|db| Ok(db.total_changes()))
}

/// Whether the write-ahead log is empty. Another reader can keep it from being erased.
pub(crate) fn is_log_empty(database: &mut Database) -> Result<bool> {
    let frames = |row: &rusqlite::Row| row.get::<_, i64>(1);
    Ok(database.with(|db| db.query_row("PRAGMA wal_checkpoint(PASSIVE)", [], frames))? == 0)
}
