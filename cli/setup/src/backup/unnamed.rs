//! Files that have no name until they are whole, so that no signal or power cut can leave a secret
//! where nobody looks for it.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use loopmix_base::disk::files;
use nix::fcntl::{AT_FDCWD, AtFlags, OFlag};
use tempfile::{NamedTempFile, TempPath};

/// For a file that must have a name after all. Earlier releases used it too.
const PREFIX: &str = "unfinished-backup-";

/// Where earlier releases unpacked a backup.
const STAGING: &str = "restoring";

/// The start of the name of a folder with what was in the way of a restore.
pub(super) const REPLACED: &str = "replaced-";

/// A private file that vanishes unless it is [given its name](Self::name).
pub(super) struct Unnamed {
    pub(super) file: File,
    /// Only on a file system without `O_TMPFILE`, such as NFS. The file is then locked.
    temporary_name: Option<TempPath>,
}

impl Unnamed {
    pub(super) fn new(folder: &Path) -> io::Result<Self> {
        let mut options = File::options();
        options.read(true).write(true).mode(0o600).custom_flags(OFlag::O_TMPFILE.bits());
        let unnamed = options.open(folder).map(|file| Self { file, temporary_name: None });
        if let Some(unnamed) = unnamed.ok().filter(|unnamed| unnamed.path().exists()) {
            return Ok(unnamed);
        }
        let (file, name) = temporary_file(folder)?.into_parts();
        let _ = file.try_lock();
        Ok(Self { file, temporary_name: Some(name) })
    }

    /// By which this process can open it.
    pub(super) fn path(&self) -> PathBuf {
        let by_descriptor = || format!("/proc/self/fd/{}", self.file.as_raw_fd()).into();
        self.temporary_name.as_deref().map_or_else(by_descriptor, Into::into)
    }

    /// Durably, and only if nothing has that name. The content must have been synced.
    pub(super) fn name(self, path: &Path) -> io::Result<()> {
        let (source, follow) = (self.path(), AtFlags::AT_SYMLINK_FOLLOW);
        match self.temporary_name {
            Some(name) => name.persist_noclobber(path)?,
            None => nix::unistd::linkat(AT_FDCWD, &source, AT_FDCWD, path, follow)?,
        }
        files::sync_parent(path)
    }
}

/// An empty file with a name that [`remove_leftovers`] knows.
pub(super) fn temporary_file(folder: &Path) -> io::Result<NamedTempFile> {
    // Its own error would quote the random name.
    NamedTempFile::with_prefix_in(PREFIX, folder).map_err(|error| error.kind().into())
}

pub(super) fn is_temporary(name: &str) -> bool {
    let random = name.strip_prefix(PREFIX).map(|rest| rest.trim_end_matches("-journal"));
    random.is_some_and(|part| part.len() == 6 && part.bytes().all(|c| c.is_ascii_alphanumeric()))
}

/// Removes from a state directory all that an interrupted backup or restore has left there.
pub fn remove_leftovers(state_dir: &Path) {
    remove_temporary_files(state_dir);
    let _ = fs::remove_dir_all(state_dir.join(STAGING));
    for (name, entry) in entries(state_dir) {
        if name.starts_with(REPLACED) && entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            remove_temporary_files(&entry.path());
        }
    }
}

/// Spares those that are still being written.
pub(super) fn remove_temporary_files(folder: &Path) {
    for (name, entry) in entries(folder) {
        let is_ours = is_temporary(&name) && entry.file_type().is_ok_and(|kind| kind.is_file());
        let is_in_use = || File::open(entry.path()).is_ok_and(|it| it.try_lock_shared().is_err());
        if is_ours && !is_in_use() {
            let _ = fs::remove_file(entry.path());
        }
    }
}

fn entries(folder: &Path) -> impl Iterator<Item = (String, fs::DirEntry)> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.filter_map(|entry| Some((entry.file_name().into_string().ok()?, entry)))
}
