//! Opening the SQLite databases that providers and clients keep.
//!
//! A [`Database`] is a durable connection, and a [`Schema`] lists the migrations that bring it up
//! to date.

mod snapshot;

use std::fs::OpenOptions;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::disk::files;
use crate::error::explained;
use anyhow::{Result, ensure};
use rusqlite::{Connection, ErrorCode};

pub use self::snapshot::{Snapshot, load, snapshot};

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
        let connection = Connection::open(path).map_err(|error| explain(path, error))?;
        let mut database = Self { path: path.into(), connection };
        let (application, version, tables) = database.with(|db| {
            db.busy_timeout(Duration::from_secs(5))?;
            let number = |sql| db.query_row(sql, [], |row| row.get::<_, i32>(0));
            let tables = number("SELECT count(*) FROM sqlite_schema")?;
            Ok((number("PRAGMA application_id")?, number("PRAGMA user_version")? as usize, tables))
        })?;
        ensure!(
            application == schema.application || tables == 0,
            "{shown} is some other database; move it away"
        );
        ensure!(
            version <= schema.migrations.len(),
            "{shown} is from a later release; upgrade loopmix"
        );
        database.with(|db| {
            db.execute_batch(
                "PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = WAL;
                 PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 67108864;",
            )?;
            for (version, migration) in (1..).zip(schema.migrations).skip(version) {
                let step = db.transaction()?;
                step.execute_batch(migration)?;
                step.pragma_update(None, "application_id", schema.application)?;
                step.pragma_update(None, "user_version", version)?;
                step.commit()?;
            }
            Ok(())
        })?;
        if !witness(path).exists() {
            files::replace(&witness(path), b"")?;
        }
        Ok(database)
    }

    /// Runs `work`. An error names the file and the remedy.
    pub fn with<T>(
        &mut self,
        work: impl FnOnce(&mut Connection) -> rusqlite::Result<T>,
    ) -> Result<T> {
        work(&mut self.connection).map_err(|error| explain(&self.path, error))
    }

    /// Runs `work` as one transaction: all of it is on disk when this returns, or none.
    pub fn change<T>(
        &mut self,
        work: impl FnOnce(&Connection) -> rusqlite::Result<T>,
    ) -> Result<T> {
        self.with(|db| {
            let transaction =
                db.transaction_with_behavior(rusqlite::TransactionBehavior::Immediate)?;
            let result = work(&transaction)?;
            transaction.commit()?;
            Ok(result)
        })
    }

    /// Empties the write-ahead log, which still has the old content of rows that were deleted.
    pub fn erase_log(&mut self) -> Result<()> {
        self.with(|db| db.pragma(None, "wal_checkpoint", "TRUNCATE", |_| Ok(())))
    }

    /// Gives some unused pages back to the file system.
    pub fn shrink(&mut self) -> Result<()> {
        self.with(|db| db.pragma(None, "incremental_vacuum", 4096, |_| Ok(())))
    }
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

fn witness(path: &Path) -> PathBuf {
    path.with_added_extension("exists")
}

fn explain(path: &Path, error: rusqlite::Error) -> anyhow::Error {
    let remedy = match error.sqlite_error_code() {
        Some(ErrorCode::DiskFull) => "free some space on its file system",
        Some(ErrorCode::SystemIoFailure) => "check its disk, and the free space there",
        Some(ErrorCode::CannotOpen | ErrorCode::ReadOnly | ErrorCode::PermissionDenied) => {
            "check its owner and its folder's"
        }
        Some(ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked) => {
            "close other programs that use it"
        }
        _ => "restore it from a backup, or salvage it with sqlite3's `.recover`",
    };
    let message = format!("{}: {error}; {remedy}", path.display());
    if error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy) {
        Unavailable(message).into()
    } else {
        explained(message, error)
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::MetadataExt;

    use super::*;

    const STEPS: [&str; 2] =
        ["CREATE TABLE t (a); INSERT INTO t VALUES (1)", "UPDATE t SET a = a + 1"];

    fn value(path: &Path, application: i32, version: usize) -> Result<i32> {
        let mut database =
            Database::open(path, &Schema { application, migrations: &STEPS[..version] })?;
        database.with(|db| db.query_row("SELECT a FROM t", [], |row| row.get(0)))
    }

    #[test]
    fn each_migration_runs_once_and_other_files_are_left_alone() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("x.db");
        assert_eq!([1, 2, 2].map(|version| value(&path, 7, version).unwrap()), [1, 2, 2]);
        assert_eq!(path.metadata().unwrap().mode() & 0o777, 0o600);
        assert!(value(&path, 7, 1).unwrap_err().to_string().contains("upgrade"));
        assert!(value(&path, 8, 2).unwrap_err().to_string().contains("other database"));

        std::fs::write(&path, [1; 5000]).unwrap();
        let message = value(&path, 7, 2).unwrap_err().to_string();
        assert!(message.contains("x.db") && message.contains("backup"), "{message}");
        assert_eq!(std::fs::read(&path).unwrap(), [1; 5000]);
    }
}
