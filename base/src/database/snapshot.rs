//! Copying a database that may be in use.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use rusqlite::{Connection, ErrorCode, OpenFlags};

use super::explain;

/// Writes the database at `path`, as it is at one moment, to the empty file `copy`. It may be in use.
pub fn snapshot(path: &Path, copy: &Path) -> Result<()> {
    let write = || {
        let db = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
        db.busy_timeout(Duration::from_secs(5))?;
        db.execute("VACUUM INTO CAST(? AS TEXT)", [copy.as_os_str().as_encoded_bytes()])
    };
    write().map(drop).map_err(|error| match error.sqlite_error_code() {
        Some(ErrorCode::DiskFull) => explain(copy, error),
        _ => explain(path, error),
    })
}
