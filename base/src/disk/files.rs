//! Private files, written to a temporary name and then renamed, so that a crash leaves each whole
//! or absent.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use crate::disk::reserve;
use crate::error::explained;
use anyhow::{Result, bail};
use loopmix_protocol::{DocumentId, Epoch};

/// For `map_err`: says that `action` failed on `path`, why, and what to do about it.
pub fn explain(action: &str, path: &Path) -> impl Fn(io::Error) -> anyhow::Error + use<> {
    let attempt = format!("cannot {action} {}", path.display());
    move |error| {
        let remedy = match error.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => {
                "free some space on its file system"
            }
            ErrorKind::PermissionDenied => {
                "use sudo, or check the owner and the mode of it and of its folders"
            }
            ErrorKind::ReadOnlyFilesystem => "choose a folder that this process may write to",
            ErrorKind::FileTooLarge => {
                "raise the limit on a file's size (`ulimit -f`, or LimitFSIZE= in a systemd unit)"
            }
            ErrorKind::IsADirectory => "name a file",
            ErrorKind::NotADirectory | ErrorKind::AlreadyExists => "move away the file in its way",
            ErrorKind::NotFound => "check the path",
            _ => "check its file system",
        };
        explained(format!("{attempt}: {error}; {remedy}"), error)
    }
}

/// Reads no more than `limit` bytes, so that a huge file or a device cannot exhaust memory.
pub fn read_at_most(path: &Path, limit: usize) -> io::Result<Vec<u8>> {
    let file = File::open(path)?;
    // Growing the buffer would leave copies of a secret behind.
    let mut bytes = Vec::with_capacity(limit.min(file.metadata()?.len() as usize + 1));
    file.take(limit as u64).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Makes a folder that only this user can enter, or checks that nobody else can change it.
pub fn private_dir(path: &Path) -> Result<()> {
    let shown = path.display();
    let made = DirBuilder::new().recursive(true).mode(0o700).create(path);
    made.map_err(explain("make the folder", path))?;
    let inspect = explain("inspect", path);
    let link = fs::symlink_metadata(path).map_err(&inspect)?;
    let folder = fs::metadata(path).map_err(&inspect)?;
    let us = nix::unistd::geteuid().as_raw();
    if folder.uid() != us || ![us, 0].contains(&link.uid()) {
        bail!("{shown} belongs to another user; run as that user, or `chown -R {us} {shown}`");
    }
    if folder.mode() & 0o022 != 0 {
        bail!("other users can write to {shown}; run `chmod 700 {shown}`");
    }
    Ok(())
}

/// Writes a new private file. Fails if `path` exists, and leaves that file alone.
pub fn create(path: &Path, content: &[u8]) -> Result<()> {
    write_through_draft(path, content, |draft| fs::hard_link(draft, path))
}

/// Writes a private file, in place of any that is there.
pub fn replace(path: &Path, content: &[u8]) -> Result<()> {
    write_through_draft(path, content, |draft| fs::rename(draft, path))
}

fn write_through_draft(
    path: &Path,
    content: &[u8],
    publish: impl Fn(&Path) -> io::Result<()>,
) -> Result<()> {
    let draft = path.with_added_extension("draft");
    let write = || {
        // A draft that a crash left behind may be a second name of the real file.
        let _ = fs::remove_file(&draft);
        let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&draft)?;
        file.write_all(content)?;
        file.sync_all()?;
        publish(&draft)
    };
    let is_full = |error: &io::Error| {
        matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
    };
    let mut written = write();
    while written.as_ref().is_err_and(is_full) && reserve::release(folder_of(path)) {
        written = write();
    }
    let _ = fs::remove_file(&draft);
    written.and_then(|()| sync_parent(path)).map_err(explain("write", path))
}

/// Removes a small secret file for good, and overwrites its blocks. A missing file is no error.
pub fn erase(path: &Path) -> Result<()> {
    let erase = || {
        // If it is gone already, an earlier attempt may have died before that was durable.
        sync_parent(path)?;
        let mut file = OpenOptions::new().write(true).open(path)?;
        // Unlinking first means that a crash never leaves a half-wiped key under its name.
        fs::remove_file(path)?;
        sync_parent(path)?;
        // A copy-on-write file system may have no room for this, nor would it gain anything.
        let zeros = vec![0; file.metadata()?.len() as usize];
        let _ = file.write_all(&zeros).and_then(|()| file.sync_all());
        io::Result::Ok(())
    };
    let erased = erase();
    reserve::refill(folder_of(path));
    match erased {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        other => other.map_err(explain("erase", path)),
    }
}

/// Makes the name `path` durable.
pub fn sync_parent(path: &Path) -> io::Result<()> {
    File::open(folder_of(path))?.sync_all()
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// The files in `folder` that are named `EPOCH.anything`, oldest first.
pub fn by_epoch(folder: &Path) -> Vec<(Epoch, PathBuf)> {
    let named = |entry: fs::DirEntry| {
        let number = entry.file_name().to_str()?.split_once('.')?.0.parse().ok()?;
        Some((Epoch(number), entry.path()))
    };
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut files: Vec<_> = entries.filter_map(named).collect();
    files.sort();
    files
}

/// The topology documents in `folder`, by epoch.
pub fn documents_in(folder: &Path) -> impl Iterator<Item = (DocumentId, PathBuf)> + use<> {
    by_epoch(folder).into_iter().filter_map(|(_, path)| {
        Some((DocumentId::from_file_name(path.file_name()?.to_str()?)?, path))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn create_is_private_and_never_overwrites() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("a.key");
        create(&path, b"first").unwrap();
        fs::hard_link(&path, dir.path().join("a.key.draft")).unwrap();
        assert!(create(&path, b"second").is_err());
        assert_eq!(fs::read(&path).unwrap(), b"first");
        assert_eq!(fs::metadata(&path).unwrap().mode() & 0o777, 0o600);
        assert_eq!(fs::read_dir(&dir).unwrap().count(), 1);
    }

    #[test]
    fn erase_wipes_the_content_too() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("a.key");
        create(&path, b"secret").unwrap();
        let still_open = File::open(&path).unwrap();
        erase(&path).unwrap();
        assert!(!path.exists());
        assert_eq!(io::read_to_string(still_open).unwrap(), "\0".repeat(6));
        erase(&path).unwrap();
    }
}
