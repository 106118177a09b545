//! The hosts' files. They are real, but in memory, so that a sync costs nothing.

use std::fs;
use std::path::Path;

use anyhow::Result;
use tempfile::TempDir;

pub(crate) fn temporary() -> Result<TempDir> {
    let mut builder = tempfile::Builder::new();
    builder.prefix("loopmix-whole-network-");
    Ok(builder.tempdir_in("/dev/shm").or_else(|_| builder.tempdir())?)
}

/// A folder as it once was.
#[derive(Debug)]
pub struct FolderCopy(TempDir);

impl FolderCopy {
    pub(crate) fn of(folder: &Path) -> Result<Self> {
        let place = temporary()?;
        copy(folder, &place.path().join("copy"))?;
        Ok(Self(place))
    }

    /// Puts the copy in the place of `folder`.
    pub(crate) fn restore(&self, folder: &Path) -> Result<()> {
        fs::remove_dir_all(folder)?;
        copy(&self.0.path().join("copy"), folder)
    }
}

pub(crate) fn copy(from: &Path, to: &Path) -> Result<()> {
    if !from.is_dir() {
        fs::copy(from, to)?;
        return Ok(());
    }
    fs::create_dir(to)?;
    fs::set_permissions(to, from.metadata()?.permissions())?;
    for entry in fs::read_dir(from)? {
        let name = entry?.file_name();
        copy(&from.join(&name), &to.join(&name))?;
    }
    Ok(())
}
