//! A folder that may be renamed under a running node.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

use anyhow::Result;
use loopmix_base::disk::files;

pub(super) struct Folder {
    configured: PathBuf,
    handle: File,
}

impl Folder {
    pub(super) fn open(path: &Path) -> Result<Self> {
        let handle = File::open(path).map_err(files::explain("open", path))?;
        Ok(Self { configured: path.into(), handle })
    }

    /// Where it was opened, unless nothing is there any more and it has been moved elsewhere.
    pub(super) fn path(&self) -> PathBuf {
        let moved = || fs::read_link(format!("/proc/self/fd/{}", self.handle.as_raw_fd())).ok();
        let moved = (!self.configured.exists()).then(moved).flatten();
        moved.filter(|path| path.exists()).unwrap_or_else(|| self.configured.clone())
    }
}
