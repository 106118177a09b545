//! Telling whether a filter has been overwritten where it is.
//!
//! Its content cannot tell, since a copy has all of that. Nor can its times: `chown`, `touch` and a new
//! hard link change them as a copy does. But those never change which blocks a file has, and a copy must:
//!
//! - `cp`, `rsync --inplace` and `tar --overwrite` truncate the file. That frees a block which is
//!   reserved beyond the filter's end.
//! - A program that only writes, such as `dd conv=notrunc`, fills an empty sparse file beside it.
//!
//! The length of that sparse file is the number of bytes that a truncation frees.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::unistd::{Whence, lseek};

/// The reserved block must not share a huge page with the filter.
const HUGE_PAGE_BYTES: u64 = 2 << 20;

/// What has happened to a filter since its tripwire was set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Finding {
    /// Only a node has written to it.
    Untouched,
    Overwritten,
    /// None was set, or it is in some state that proves nothing.
    Unknown,
}

pub(super) struct Tripwire<'a> {
    filter: &'a Path,
    hole: PathBuf,
}

impl<'a> Tripwire<'a> {
    pub(super) fn of(filter: &'a Path) -> Self {
        Self { filter, hole: filter.with_extension("stamp.hole") }
    }

    /// Does nothing on a file system that does not behave as described above.
    pub(super) fn set(&self) {
        let _ = fs::remove_file(&self.hole);
        if !self.try_to_set().unwrap_or(false) {
            let _ = fs::remove_file(&self.hole);
        }
    }

    fn try_to_set(&self) -> io::Result<bool> {
        let filter = File::options().write(true).open(self.filter)?;
        reserve(&filter)?;
        let freed = release(&filter)?;
        reserve(&filter)?;
        let hole = File::options().write(true).create_new(true).mode(0o600).open(&self.hole)?;
        hole.set_len(freed)?;
        Ok(freed > 0 && is_hole(&hole))
    }

    /// Looking trips it, so it must then be [set](Self::set) again.
    pub(super) fn inspect(&self) -> Finding {
        let inspect = || {
            let hole = File::open(&self.hole)?;
            let expected = hole.metadata()?.len();
            io::Result::Ok(match release(&File::options().write(true).open(self.filter)?)? {
                freed if freed < expected => Finding::Overwritten,
                freed if freed == expected && freed > 0 && is_hole(&hole) => Finding::Untouched,
                _ => Finding::Unknown,
            })
        };
        inspect().unwrap_or(Finding::Unknown)
    }
}

fn reserve(file: &File) -> io::Result<()> {
    let offset = file.metadata()?.len().next_multiple_of(HUGE_PAGE_BYTES).cast_signed();
    Ok(fallocate(file, FallocateFlags::FALLOC_FL_KEEP_SIZE, offset, 1)?)
}

/// Frees what is reserved beyond the end of `file`, and says how many bytes that was.
fn release(file: &File) -> io::Result<u64> {
    let before = file.metadata()?;
    file.set_len(before.len())?;
    Ok(512 * before.blocks().saturating_sub(file.metadata()?.blocks()))
}

/// Its count of blocks would not do, since extended attributes can take one.
fn is_hole(file: &File) -> bool {
    lseek(file, 0, Whence::SeekData) == Err(Errno::ENXIO)
}
