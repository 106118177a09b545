//! Telling whether a filter has been overwritten where it is.
//!
//! Its content cannot tell, since a copy has all of that. Nor can its times: `chown`, `touch` and a new
//! hard link change them as a copy does. So two things are set up that only a copy disturbs:
//!
//! - A block is reserved beyond the filter's end. `cp`, `rsync --inplace` and `tar --overwrite`
//!   truncate the file, which frees it.
//! - A *witness* beside the filter records its own birth time, and is made afresh every second. A program
//!   that writes only the differences, such as restic, puts an older record into it.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use loopmix_base::disk::key_file;
use nix::fcntl::{FallocateFlags, fallocate};

use super::stamp::{pair, recorded_birth};

const KIND: &str = "tripwire";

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
    witness: PathBuf,
}

/// What a witness says.
struct Record {
    /// The bytes that a truncation of the filter frees.
    reserved: u64,
    /// Whether it was written for the very file that has it.
    is_original: bool,
}

impl<'a> Tripwire<'a> {
    pub(super) fn of(filter: &'a Path) -> Self {
        Self { filter, witness: filter.with_extension("stamp.witness") }
    }

    /// Does nothing on a file system that does not behave as described above.
    pub(super) fn set(&self) {
        let try_out = || {
            let filter = File::options().write(true).open(self.filter)?;
            reserve(&filter)?;
            let freed = release(&filter)?;
            reserve(&filter).map(|()| freed)
        };
        self.replace_witness(try_out().unwrap_or(0));
    }

    /// Outdates all copies that have been made so far. A witness that is a copy stays as it is.
    pub(super) fn renew(&self) {
        if let Some(Record { reserved, is_original: true }) = self.read_witness() {
            self.replace_witness(reserved);
        }
    }

    /// Looking trips it, so it must then be [set](Self::set) again.
    pub(super) fn inspect(&self) -> Finding {
        let Some(record) = self.read_witness() else { return Finding::Unknown };
        match File::options().write(true).open(self.filter).and_then(|filter| release(&filter)) {
            Ok(freed) if freed < record.reserved => Finding::Overwritten,
            Ok(freed) if freed == record.reserved && record.is_original => Finding::Untouched,
            _ => Finding::Unknown,
        }
    }

    /// It is not synced, since it means nothing after a reboot. Without one, the finding is unknown.
    fn replace_witness(&self, reserved: u64) {
        let _ = fs::remove_file(&self.witness);
        let write = || {
            let mut file = File::options()
                .write(true)
                .create_new(true)
                .mode(0o600)
                .open(&self.witness)
                .ok()?;
            let record = pair([recorded_birth(&file.metadata().ok()?)?, reserved.into()]);
            file.write_all(key_file::encode(KIND, &[&record]).as_bytes()).ok()
        };
        if reserved > 0 {
            write();
        }
    }

    fn read_witness(&self) -> Option<Record> {
        let born = recorded_birth(&self.witness.metadata().ok()?)?;
        let [record] = *key_file::read(&self.witness, KIND).ok()?;
        let reserved = u64::from_be_bytes(*record.last_chunk()?);
        Some(Record { reserved, is_original: record == pair([born, reserved.into()]) })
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
