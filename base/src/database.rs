//! Opening the SQLite databases that providers and clients keep.
//!
//! A [`Database`] is a durable connection, and a [`Schema`] lists the migrations that bring it up
//! to date. [`loopmix_vfs`] checks its pages, and keeps room for deleting on a full disk.

mod damage;
mod room;
mod salvage;
mod snapshot;
#[cfg(test)]
mod tests;

use std::fs::OpenOptions;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::disk::files;
use crate::error::explained;
use anyhow::{Result, ensure};
use rusqlite::{Connection, ErrorCode, TransactionBehavior};

pub use self::damage::{damage_warning, is_damage};
pub use self::room::is_for_lack_of_room;
pub use self::snapshot::{Snapshot, load, snapshot};

/// How long to wait for another program's change.
const LOCK_PATIENCE: Duration = Duration::from_secs(5);

/// A database cannot be used just now, and the same request may work later.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Unavailable(pub String);

/// One kind of database.
#[derive(Debug)]
pub struct Schema {
    /// SQLite's `application_id`.
    pub application: i32,
    /// The step from each format version to the next, beginning with an empty file. The version is
    /// SQLite's `user_version`.
    pub migrations: &'static [&'static str],
}

/// A connection whose commits survive a crash or a power cut.
#[derive(Debug)]
pub struct Database {
    path: PathBuf,
    connection: Connection,
}

impl Database {
    /// Opens the private database at `path`, making or upgrading it if need be.
    pub fn open(path: &Path, schema: &Schema) -> Result<Self> {
        exists(path)?;
        let shown = path.display();
        if !path.exists() {
            let created = OpenOptions::new().append(true).create(true).mode(0o600).open(path);
            created.map_err(files::explain("make", path))?;
        }
        let failed = |error| explain(path, error);
        let mut connection = connect(path).map_err(failed)?;
        let number =
            |sql| connection.query_row(sql, [], |row| row.get::<_, i32>(0)).map_err(failed);
        let is_new = number("SELECT count(*) FROM sqlite_schema")? == 0;
        ensure!(
            number("PRAGMA application_id")? == schema.application || is_new,
            "{shown} is some other database; move it away"
        );
        let version = number("PRAGMA user_version")? as usize;
        ensure!(
            version <= schema.migrations.len(),
            "{shown} is from a later release; upgrade loopmix"
        );
        set_up(&mut connection, is_new, version, schema).map_err(failed)?;
        if !witness(path).exists() {
            files::replace(&witness(path), b"")?;
        }
        let mut database = Self { path: path.into(), connection };
        database.reserve_log();
        Ok(database)
    }

    /// Runs `work`. An error names the file and the remedy.
    pub fn with<T>(
        &mut self,
        work: impl FnOnce(&mut Connection) -> rusqlite::Result<T>,
    ) -> Result<T> {
        work(&mut self.connection).map_err(|error| failure(&self.path, error))
    }

    /// Runs `work` as one transaction: all of it is on disk when this returns, or none.
    pub fn change<T>(
        &mut self,
        work: impl FnOnce(&Connection) -> rusqlite::Result<T>,
    ) -> Result<T> {
        self.transact(work).map_err(|error| failure(&self.path, error))
    }

    fn transact<T>(
        &mut self,
        work: impl FnOnce(&Connection) -> rusqlite::Result<T>,
    ) -> rusqlite::Result<T> {
        if self.is_disk_full() {
            let _ = self.empty_log(Duration::ZERO);
        }
        let begun = self.connection.transaction_with_behavior(TransactionBehavior::Immediate);
        let result = begun.and_then(|transaction| {
            let result = work(&transaction)?;
            transaction.commit().map(|()| result)
        });
        // What the attempt has written to the log may have taken the last room on the disk.
        if result.as_ref().is_err_and(room::is_lacking) {
            let _ = self.empty_log(Duration::ZERO);
        }
        result
    }
}

/// For an error of a database that has opened, and so can be salvaged.
fn failure(path: &Path, error: rusqlite::Error) -> anyhow::Error {
    if is_damage(&error) { damage::ask_for_salvage(path, error) } else { explain(path, error) }
}

/// Opens the file at `path` so that its pages are checked.
fn connect(path: &Path) -> rusqlite::Result<Connection> {
    damage::look_at_log(path);
    loop {
        let inode = || path.metadata().map(|file| file.ino()).ok();
        let opened = inode();
        let db = loopmix_vfs::open(path)?;
        db.busy_timeout(LOCK_PATIENCE)?;
        // Without a limit, the last connection would not erase the log when it closes.
        db.execute_batch("PRAGMA journal_size_limit = 67108864; PRAGMA synchronous = FULL")?;
        db.pragma_query(None, "schema_version", |_| Ok(()))?;
        // That may have waited for a process that was putting a new file in this one's place.
        if inode() == opened {
            return Ok(db);
        }
    }
}

fn set_up(
    db: &mut Connection,
    is_new: bool,
    version: usize,
    schema: &Schema,
) -> rusqlite::Result<()> {
    if is_new {
        db.execute_batch("PRAGMA auto_vacuum = INCREMENTAL")?;
    }
    db.execute_batch("PRAGMA journal_mode = WAL")?;
    for (version, migration) in (1..).zip(schema.migrations).skip(version) {
        let step = db.transaction()?;
        step.execute_batch(migration)?;
        step.pragma_update(None, "application_id", schema.application)?;
        step.pragma_update(None, "user_version", version)?;
        step.commit()?;
    }
    Ok(())
}

/// Whether there is a database at `path`. It is an error if there has been one, and it is gone:
/// SQLite would take a missing or empty file for a new database, and so hide the loss.
pub fn exists(path: &Path) -> Result<bool> {
    if path.metadata().is_ok_and(|file| file.len() > 0) {
        return Ok(true);
    }
    // The folder of documents shows that a process has run here, if the witness has gone too.
    let traces = [witness(path), path.with_file_name("topology")];
    let traces = traces.iter().filter(|trace| trace.exists());
    let traces = Vec::from_iter(traces.map(|trace| trace.display().to_string()));
    ensure!(
        traces.is_empty(),
        "{} is missing or empty; restore it with `loopmix restore`, or delete {} to start afresh",
        path.display(),
        traces.join(" and ")
    );
    Ok(false)
}

/// Where `path` leads, if it is a link. The log lies there, and so must a file that is to be renamed.
fn resolved(path: &Path) -> PathBuf {
    path.canonicalize().unwrap_or_else(|_| path.into())
}

fn witness(path: &Path) -> PathBuf {
    path.with_added_extension("exists")
}

const START_OVER: &str =
    "restore it from a backup with `loopmix restore --replace`, or move it away to start afresh";

fn explain(path: &Path, error: rusqlite::Error) -> anyhow::Error {
    let remedy = match error.sqlite_error_code() {
        _ if is_damage(&error) => {
            let message = format!("{} is damaged; {START_OVER}", path.display());
            return explained(message, error);
        }
        Some(ErrorCode::DiskFull) => "free some space on its file system",
        Some(ErrorCode::SystemIoFailure) => "check its disk, and the free space there",
        Some(ErrorCode::CannotOpen | ErrorCode::ReadOnly | ErrorCode::PermissionDenied) => {
            "check its owner and its folder's"
        }
        Some(ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked) => {
            "close other programs that use it"
        }
        _ => START_OVER,
    };
    let message = format!("{}: {error}; {remedy}", path.display());
    if error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy) {
        Unavailable(message).into()
    } else {
        explained(message, error)
    }
}
