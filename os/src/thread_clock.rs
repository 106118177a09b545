//! The CPU time of one thread, readable from any other.

use std::io;
use std::time::Duration;

use crate::errno::check;

/// A thread's CPU clock. It counts user and kernel time.
#[derive(Clone, Copy, Debug)]
pub struct ThreadClock(libc::clockid_t);

impl ThreadClock {
    /// The clock of the calling thread.
    pub fn current() -> io::Result<Self> {
        let mut id = 0;
        // SAFETY: the calling thread is alive, and `id` is writable.
        match unsafe { libc::pthread_getcpuclockid(libc::pthread_self(), &mut id) } {
            0 => Ok(Self(id)),
            code => Err(io::Error::from_raw_os_error(code)),
        }
    }

    /// The time used so far, or `None` once the thread has ended.
    pub fn read(self) -> Option<Duration> {
        let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        // SAFETY: `time` is writable, and the kernel checks the clock's id.
        check(unsafe { libc::clock_gettime(self.0, &mut time) }).ok()?;
        Some(Duration::new(time.tv_sec.try_into().ok()?, time.tv_nsec.try_into().ok()?))
    }
}
