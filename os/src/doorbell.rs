//! An eventfd, which wakes a sleeping thread without a lock.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd, FromRawFd};

use crate::errno::check;

/// An event descriptor that is readable from [`ring`](Self::ring) until [`clear`](Self::clear).
#[derive(Debug)]
pub struct Doorbell(File);

impl Doorbell {
    /// Makes a silent doorbell.
    pub fn new() -> io::Result<Self> {
        // SAFETY: `eventfd` takes no pointers.
        let fd = check(unsafe { libc::eventfd(0, libc::EFD_CLOEXEC | libc::EFD_NONBLOCK) })?;
        // SAFETY: the descriptor is new, so nothing else owns it.
        Ok(Self(unsafe { File::from_raw_fd(fd) }))
    }

    /// Wakes whoever waits on the descriptor. Never blocks.
    pub fn ring(&self) {
        // The only failure is a saturated counter, and then the bell is ringing already.
        let _ = (&self.0).write(&1u64.to_ne_bytes());
    }

    /// Silences the bell, and says whether it rang. Call this before looking for work, so that no
    /// ring is missed.
    pub fn clear(&self) -> bool {
        // The only failure is a bell that was silent.
        (&self.0).read(&mut [0; 8]).is_ok()
    }
}

impl AsFd for Doorbell {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
