//! A table of atomics that lives in a file, and so outlives the process.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::ptr::{self, NonNull};
use std::slice;
use std::sync::atomic::{AtomicU32, AtomicU64};

/// Mapped memory, seen as a header of 64-bit atomics and then slots of 32 bits.
///
/// Every page is allocated and mapped up front, so using it neither faults nor runs out of space.
#[derive(Debug)]
pub struct MappedTable {
    base: NonNull<u8>,
    bytes: usize,
}

// SAFETY: the memory is reached only through atomics.
unsafe impl Send for MappedTable {}
// SAFETY: as for `Send`.
unsafe impl Sync for MappedTable {}

impl MappedTable {
    /// The header's length. The slots after it start on a cache line.
    pub const HEADER_BYTES: usize = 128;

    /// Maps the first `bytes` of `file`, growing it with zeros if it is shorter.
    ///
    /// A full file system is an error here. Nobody may shorten the file afterwards: touching the
    /// lost pages would end the process with `SIGBUS`.
    pub fn in_file(file: &File, bytes: usize) -> io::Result<Self> {
        let length = libc::off_t::try_from(bytes).map_err(|_| io::ErrorKind::FileTooLarge)?;
        loop {
            // SAFETY: the call takes no pointers.
            match unsafe { libc::posix_fallocate(file.as_raw_fd(), 0, length) } {
                0 => return Self::map(bytes, libc::MAP_SHARED, file.as_raw_fd()),
                libc::EINTR => {}
                errno => return Err(io::Error::from_raw_os_error(errno)),
            }
        }
    }

    /// Maps `bytes` of zeros that belong to no file.
    pub fn in_memory(bytes: usize) -> io::Result<Self> {
        Self::map(bytes, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS, -1)
    }

    fn map(bytes: usize, flags: libc::c_int, fd: libc::c_int) -> io::Result<Self> {
        if bytes < Self::HEADER_BYTES {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        let protection = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: a new mapping at an address of the kernel's choice overlaps nothing.
        let base = unsafe { libc::mmap(ptr::null_mut(), bytes, protection, flags, fd, 0) };
        if base == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        // In a file, reading maps pages many at a time; on tmpfs they are then writable as well.
        let populate = if fd < 0 { libc::MADV_POPULATE_WRITE } else { libc::MADV_POPULATE_READ };
        for advice in [libc::MADV_HUGEPAGE, libc::MADV_DONTDUMP, populate] {
            // SAFETY: the range is the mapping just made, and none of this advice changes its
            // contents. It is all optional, so a refusal is ignored.
            unsafe { libc::madvise(base, bytes, advice) };
        }
        Ok(Self { base: NonNull::new(base.cast()).ok_or(io::ErrorKind::OutOfMemory)?, bytes })
    }

    /// The header.
    #[inline]
    pub fn header(&self) -> &[AtomicU64; Self::HEADER_BYTES / 8] {
        // SAFETY: the mapping is page-aligned, at least this long, and lives as long as `self`.
        // Any bytes are valid atomics.
        unsafe { self.base.cast().as_ref() }
    }

    /// Everything after the header.
    #[inline]
    pub fn slots(&self) -> &[AtomicU32] {
        let first = self.base.as_ptr().wrapping_add(Self::HEADER_BYTES).cast();
        // SAFETY: as in `header`, which this does not overlap, so no byte is used at two widths.
        unsafe { slice::from_raw_parts(first, (self.bytes - Self::HEADER_BYTES) / 4) }
    }

    /// The same memory as 64-bit words.
    pub fn into_words(self) -> MappedWords {
        MappedWords(self)
    }

    /// Starts fetching the cache line of a slot. One that does not exist is ignored.
    #[inline]
    pub fn prefetch(&self, slot: usize) {
        let Some(slot) = self.slots().get(slot) else { return };
        crate::prefetch(slot);
        // Nothing depends on this load, so an out-of-order core carries on while it is under way.
        #[cfg(not(target_arch = "x86_64"))]
        std::hint::black_box(slot.load(std::sync::atomic::Ordering::Relaxed));
    }
}

/// A [`MappedTable`] whose slots have 64 bits.
#[derive(Debug)]
pub struct MappedWords(MappedTable);

impl MappedWords {
    /// All of it, the header included.
    #[inline]
    pub fn words(&self) -> &[AtomicU64] {
        // SAFETY: the mapping is page-aligned, this long, and lives as long as `self`. Any bytes are
        // valid atomics, and nothing can reach the table's narrower slots any more.
        unsafe { slice::from_raw_parts(self.0.base.as_ptr().cast(), self.0.bytes / 8) }
    }
}

impl Drop for MappedTable {
    fn drop(&mut self) {
        // SAFETY: the range is this value's own mapping, and every borrow of it has ended.
        unsafe { libc::munmap(self.base.as_ptr().cast(), self.bytes) };
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::{FileExt, MetadataExt};
    use std::sync::atomic::Ordering::Relaxed;

    use super::*;

    #[test]
    fn stores_reach_a_file_that_has_no_holes() {
        let file = tempfile::tempfile().unwrap();
        let table = MappedTable::in_file(&file, 1 << 20).unwrap();
        assert!(file.metadata().unwrap().blocks() * 512 >= 1 << 20);

        table.prefetch(usize::MAX);
        table.header()[15].store(u64::from_ne_bytes(*b"a header"), Relaxed);
        table.slots()[0].store(u32::from_ne_bytes(*b"slot"), Relaxed);
        let mut stored = [0; 12];
        file.read_exact_at(&mut stored, 120).unwrap();
        assert_eq!(&stored, b"a headerslot");
    }

    #[test]
    fn a_table_shorter_than_its_header_is_refused() {
        assert!(MappedTable::in_memory(MappedTable::HEADER_BYTES - 1).is_err());
    }
}
