//! Noticing damage, and getting over it.
//!
//! A query that meets a damaged page fails, and leaves an empty file `NAME.check`. The owner's next
//! start then [salvages](super::salvage) the database. If that loses rows, the old file stays as
//! `NAME.damaged`. The member's status warns for as long as either is there.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use rusqlite::{Connection, ErrorCode, ffi};

use super::room::log_of;
use super::{Database, Schema, explain, resolved, salvage};
use crate::disk::files;
use crate::error::explained;

/// Unless it is asked to, a start reads no larger file through, and copies none.
const MOST_CHECKED: u64 = 64 << 20;
const MOST_CONVERTED: u64 = 1 << 30;

/// Whether a query has failed because the file is not as it was written.
pub fn is_damage(error: &rusqlite::Error) -> bool {
    matches!(error.sqlite_error_code(), Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase))
        || error.sqlite_error().is_some_and(|it| it.extended_code.get() == ffi::SQLITE_IOERR_DATA)
}

/// What the status of the member that has the database at `path` should say of damage.
pub fn damage_warning(path: &Path) -> Option<String> {
    if check_request(path).exists() {
        return Some(needs_restart(path));
    }
    let kept = damaged_copy(path);
    kept.exists().then(|| {
        format!(
            "{} was damaged, and has lost some mail or accounts, as the log says; restore it from a \
             backup or accept the loss, and then delete {}",
            path.display(),
            kept.display()
        )
    })
}

fn needs_restart(path: &Path) -> String {
    format!("{} is damaged; restart this member, which saves all that can be read", path.display())
}

fn check_request(path: &Path) -> PathBuf {
    loopmix_vfs::salvage_request(&resolved(path))
}

fn damaged_copy(path: &Path) -> PathBuf {
    resolved(path).with_added_extension("damaged")
}

/// Asks the next start to salvage the database at `path`, whose query has failed with `error`.
pub(super) fn ask_for_salvage(path: &Path, error: rusqlite::Error) -> anyhow::Error {
    let message = needs_restart(path);
    if File::create_new(check_request(path)).is_ok() {
        log::error!("{message}");
    }
    explained(message, error)
}

impl Database {
    /// For the process that owns the database, as it starts. It replaces a file that is damaged, or
    /// has no checksums yet. If rows are lost, `tidy` is run on the rest.
    pub fn checked(self, schema: &Schema, tidy: &str) -> Result<Self> {
        let path = self.path.clone();
        let (shown, request) = (path.display(), check_request(&path));
        let file = resolved(&path);
        let draft = file.with_added_extension("draft");
        let _ = fs::remove_file(&draft);
        let size = path.metadata().map_err(files::explain("inspect", &path))?.len();
        let is_asked = request.exists();
        let task = if !loopmix_vfs::has_checksums(&self.connection) {
            if size > MOST_CONVERTED && !is_asked {
                log::warn!(
                    "{shown} has no checksums yet; to have a start take the time to add them, run \
                     `touch {}` first",
                    request.display()
                );
                return Ok(self);
            }
            "add checksums to"
        } else if is_asked || (size <= MOST_CHECKED && !is_sound(&self.connection)) {
            log::warn!("{shown} is damaged; saving all that can be read");
            let _ = File::create(&request);
            "salvage"
        } else {
            return Ok(self);
        };
        drop(self);
        match replace(&file, &draft, tidy) {
            Ok(()) => drop(fs::remove_file(&request)),
            Err(cause) => log::error!("cannot {task} {shown} until the next start: {cause:#}"),
        }
        let _ = fs::remove_file(&draft);
        Self::open(&path, schema)
    }

    /// See [`damage_warning`].
    pub fn damage_warning(&self) -> Option<String> {
        damage_warning(&self.path)
    }

    /// For a caller that carries on without what is damaged.
    pub fn note_damage(&self, error: rusqlite::Error) -> anyhow::Error {
        ask_for_salvage(&self.path, error)
    }
}

fn is_sound(db: &Connection) -> bool {
    let verdict = db.query_row("PRAGMA quick_check(1)", [], |row| row.get::<_, String>(0));
    verdict.map_or_else(|error| !is_damage(&error), |verdict| verdict == "ok")
}

/// Puts a copy of all that can be read in the place of `path`. A crash leaves one or the other.
fn replace(path: &Path, draft: &Path, tidy: &str) -> Result<()> {
    let failed = |error| explain(path, error);
    let old = open_alone(path).map_err(failed)?;
    // The new file will have the same log.
    old.pragma(None, "wal_checkpoint", "TRUNCATE", |_| Ok(())).map_err(failed)?;
    files::create(draft, b"")?;
    let incomplete = salvage::copy(&old, draft, tidy).map_err(failed)?;
    if !incomplete.is_empty() {
        let kept = damaged_copy(path);
        let _ = fs::remove_file(&kept);
        fs::hard_link(path, &kept).map_err(files::explain("make", &kept))?;
        log::error!(
            "{} has lost rows of {}; restore it from a backup if they matter, and then delete {}",
            path.display(),
            incomplete.join(" and "),
            kept.display()
        );
    }
    let renamed = fs::rename(draft, path).and_then(|()| files::sync_parent(path));
    renamed.map_err(files::explain("replace", path))
}

/// It fails if any other connection has the database open, and keeps all out until it is dropped.
fn open_alone(path: &Path) -> rusqlite::Result<Connection> {
    let db = loopmix_vfs::open(path)?;
    db.busy_timeout(Duration::ZERO)?;
    db.execute_batch("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE; COMMIT").map(|()| db)
}

/// After a crash, SQLite takes the first bad frame of a log for its end, and says nothing.
pub(super) fn look_at_log(path: &Path) {
    let log = log_of(path);
    let frames = |bytes| {
        File::open(&log).map_or(0, |log| loopmix_vfs::frames_in(std::io::Read::take(log, bytes)))
    };
    // A first look at its start spares the lock, and a running owner's long log is never read.
    if frames(8192) == 0 {
        return;
    }
    let Ok(db) = open_alone(path) else { return };
    let written = frames(u64::MAX);
    let recovered = db.query_row("PRAGMA wal_checkpoint(PASSIVE)", [], |row| row.get::<_, u32>(1));
    let dropped = recovered.map_or(0, |recovered| written.saturating_sub(recovered.into()));
    if dropped > 0 {
        log::warn!(
            "the last {dropped} page(s) of {} cannot be used: either a change was cut short, which \
             loses nothing, or the file is damaged and the latest changes are lost; check its disk, \
             and repeat what is missing",
            log.display()
        );
    }
    // Or the next start would say so again.
    let _ = db.pragma(None, "wal_checkpoint", "TRUNCATE", |_| Ok(()));
}
