//! Emptying the write-ahead log, and deleting rows on a disk that is full.
//!
//! A deletion is first written to the log, so it needs room too. The log keeps
//! [some](loopmix_vfs::LOG_ROOM) for that, and on a full disk it is emptied before each change.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use rusqlite::{Connection, ErrorCode};

use super::{Database, LOCK_PATIENCE, failure, is_damage, resolved};
use crate::error::cause_of;

/// With less than this left, the log may soon be unable to grow.
const NEARLY_FULL: u64 = 1 << 20;

/// How long a deletion that found no room waits for readers to leave the log. A lookup of mail has
/// ended by then.
const READER_PATIENCE: Duration = Duration::from_millis(100);

/// The most pages that are given back at a time.
const SHRINK_STEP: usize = 4096;

impl Database {
    /// Erases the log, which still has the old content of rows that were deleted. While another
    /// connection reads from the log it stays, and this does not wait.
    pub fn erase_log(&mut self) -> Result<()> {
        self.empty_log(Duration::ZERO).map_err(|error| failure(&self.path, error))
    }

    /// Runs `delete` as one [change](Self::change), and gives it the most items that it may take on.
    /// If that fails for want of room, or on a damaged page, it lowers `most` and tries again.
    pub fn delete_some<T>(
        &mut self,
        most: &mut usize,
        mut delete: impl FnMut(&Connection, usize) -> rusqlite::Result<T>,
    ) -> Result<T> {
        let mut is_last_try = false;
        loop {
            match self.transact(|db| delete(db, *most)) {
                Err(error) if is_lacking(&error) && !is_last_try => {
                    let _ = self.empty_log(READER_PATIENCE);
                }
                Err(error) if is_damage(&error) && !is_last_try => drop(self.note_damage(error)),
                result => return result.map_err(|error| failure(&self.path, error)),
            }
            *most = most.div_ceil(4);
            is_last_try = *most <= 1;
        }
    }

    /// Gives some unused pages back to the file system. New rows can use the others.
    pub fn shrink(&mut self) -> Result<()> {
        self.delete_some(&mut { SHRINK_STEP }, |db, pages| {
            db.pragma(None, "incremental_vacuum", pages as i64, |_| Ok(()))
        })
    }

    /// A log gets its room when it is emptied.
    pub(super) fn reserve_log(&mut self) {
        if !log_of(&self.path).metadata().is_ok_and(|log| log.len() >= loopmix_vfs::LOG_ROOM) {
            let _ = self.empty_log(Duration::ZERO);
        }
    }

    pub(super) fn empty_log(&mut self, patience: Duration) -> rusqlite::Result<()> {
        let db = &self.connection;
        db.busy_timeout(patience)?;
        let emptied = db.pragma(None, "wal_checkpoint", "TRUNCATE", |_| Ok(()));
        db.busy_timeout(LOCK_PATIENCE).and(emptied)
    }

    pub(super) fn is_disk_full(&self) -> bool {
        nix::sys::statvfs::statvfs(&self.path)
            .is_ok_and(|disk| disk.blocks_available() < NEARLY_FULL / disk.fragment_size().max(1))
    }
}

/// Whether a change has failed, and left no trace, because the disk is full.
pub fn is_for_lack_of_room(error: &anyhow::Error) -> bool {
    cause_of(error).and_then(|cause| cause.downcast_ref()).is_some_and(is_lacking)
}

/// SQLite reports an exceeded quota as a failed write.
pub(super) fn is_lacking(error: &rusqlite::Error) -> bool {
    error.sqlite_error_code() == Some(ErrorCode::DiskFull)
        || error.sqlite_error().map(|it| it.extended_code.get())
            == Some(rusqlite::ffi::SQLITE_IOERR_WRITE)
}

pub(super) fn log_of(database: &Path) -> PathBuf {
    let mut name = resolved(database).into_os_string();
    name.push("-wal");
    name.into()
}
