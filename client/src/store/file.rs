//! The database as a file: opening it, and looking after its log.

use std::path::Path;

use anyhow::Result;
use loopmix_base::database::Database;

use super::{FILE, SCHEMA};

pub(crate) fn open(state_dir: &Path) -> Result<Database> {
    let mut database = Database::open(&state_dir.join(FILE), &SCHEMA)?;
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
