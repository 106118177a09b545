//! Sleeping on descriptors, with a timeout finer than a millisecond.

use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;
use std::{io, ptr};

use crate::errno::check;

/// Sleeps until one of `sources` is readable, a signal comes or `timeout` passes, and says which
/// are readable.
pub fn wait_readable<const N: usize>(
    sources: [BorrowedFd<'_>; N],
    timeout: Duration,
) -> io::Result<[bool; N]> {
    let mut polled =
        sources.map(|fd| libc::pollfd { fd: fd.as_raw_fd(), events: libc::POLLIN, revents: 0 });
    let timeout = libc::timespec {
        tv_sec: timeout.as_secs().min(i32::MAX as u64) as _,
        tv_nsec: timeout.subsec_nanos() as _,
    };
    // SAFETY: the array has `N` entries, the timeout outlives the call, and no mask is given.
    match check(unsafe { libc::ppoll(polled.as_mut_ptr(), N as _, &timeout, ptr::null()) }) {
        Err(error) if error.kind() != io::ErrorKind::Interrupted => Err(error),
        _ => Ok(polled.map(|source| source.revents & libc::POLLIN != 0)),
    }
}
