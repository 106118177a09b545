//! Memory that a kernel object offers through its descriptor.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::ptr;

/// A read-write mapping that the kernel changes too. It keeps its object alive.
#[derive(Debug)]
pub(crate) struct Shared {
    base: *mut u8,
    len: usize,
}

// SAFETY: the type only hands out raw pointers; whoever dereferences them answers for aliasing.
unsafe impl Send for Shared {}
// SAFETY: as for `Send`.
unsafe impl Sync for Shared {}

impl Shared {
    pub(crate) fn map(object: BorrowedFd<'_>, offset: u64, len: usize) -> io::Result<Self> {
        let offset = libc::off_t::try_from(offset).map_err(io::Error::other)?;
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_SHARED | libc::MAP_POPULATE;
        // SAFETY: a new mapping at an address of the kernel's choice overlaps nothing.
        match unsafe { libc::mmap(ptr::null_mut(), len, access, flags, object.as_raw_fd(), offset) }
        {
            libc::MAP_FAILED => Err(io::Error::last_os_error()),
            base => Ok(Self { base: base.cast(), len }),
        }
    }

    /// An aligned pointer to a `T` that lies wholly inside the mapping.
    pub(crate) fn at<T>(&self, offset: usize) -> *mut T {
        let pointer = self.base.wrapping_add(offset).cast::<T>();
        assert!(offset < self.len && size_of::<T>() <= self.len - offset && pointer.is_aligned());
        pointer
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        // SAFETY: nothing borrows from the mapping once its owner is dropped.
        unsafe { libc::munmap(self.base.cast(), self.len) };
    }
}
