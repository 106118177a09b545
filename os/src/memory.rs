//! Anonymous memory that is shared with the kernel.

use std::io;
use std::ops::Range;
use std::ptr::{self, NonNull};

/// The size of the huge pages that frames use.
pub const HUGE_PAGE: usize = 2 << 20;

/// Zeroed, page-aligned memory, in reserved or else transparent huge pages where the host has them.
///
/// Pages are placed when first touched, so they land on the NUMA node of the thread that uses them.
#[derive(Debug)]
pub(crate) struct Memory {
    base: NonNull<u8>,
    len: usize,
}

// SAFETY: the type only hands out a raw pointer; whoever dereferences it answers for aliasing.
unsafe impl Send for Memory {}
// SAFETY: as for `Send`.
unsafe impl Sync for Memory {}

impl Memory {
    pub(crate) fn new(bytes: usize) -> io::Result<Self> {
        // The kernel aligns a mapping to a huge page only if its length is a multiple of one.
        let len = bytes.checked_next_multiple_of(HUGE_PAGE).ok_or(io::ErrorKind::OutOfMemory)?;
        let protection = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        let map = |extra| {
            // SAFETY: a new anonymous mapping at an address of the kernel's choice overlaps nothing.
            let base =
                unsafe { libc::mmap(ptr::null_mut(), len, protection, flags | extra, -1, 0) };
            if base == libc::MAP_FAILED { Err(io::Error::last_os_error()) } else { Ok(base) }
        };
        // Reserved huge pages are set aside by this call, so it fails at once if there are too few.
        let base = map(libc::MAP_HUGETLB | libc::MAP_HUGE_2MB).or_else(|_| map(0))?;
        // SAFETY: the range is the mapping just made. The advice is optional, so a refusal is ignored.
        unsafe { libc::madvise(base, len, libc::MADV_HUGEPAGE) };
        let base = NonNull::new(base.cast()).ok_or(io::ErrorKind::OutOfMemory)?;
        Ok(Self { base, len })
    }

    /// Places the pages that have these bytes now. Before Linux 5.14 it does nothing.
    pub(crate) fn make_resident(&self, bytes: Range<usize>) {
        let end = bytes.end.min(self.len);
        let offset = bytes.start.min(end) / HUGE_PAGE * HUGE_PAGE;
        let start = self.base.as_ptr().wrapping_add(offset).cast();
        let len = end - offset;
        // SAFETY: the range is inside this value's own mapping, and its contents do not change.
        unsafe { libc::madvise(start, len, libc::MADV_POPULATE_WRITE) };
    }

    pub(crate) fn as_ptr(&self) -> *mut u8 {
        self.base.as_ptr()
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        // SAFETY: the range is this value's own mapping, and every borrow of it has ended.
        unsafe { libc::munmap(self.base.as_ptr().cast(), self.len) };
    }
}
