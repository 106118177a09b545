//! Sleeping to the microsecond.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::time::Duration;
use std::{io, mem, ptr};

use crate::errno::check;

/// Keeps a timeout within what every kernel interface takes. Waking once a day costs nothing.
pub(crate) const LONGEST_SLEEP: Duration = Duration::from_secs(24 * 60 * 60);

/// Stops the kernel from putting off this thread's wake-ups, by 50 µs unless told otherwise, to
/// merge them with others.
pub fn sharpen_timers() {
    let one_nanosecond: libc::c_ulong = 1;
    // SAFETY: this request takes no pointers. If a sandbox refuses it, wake-ups are only coarser.
    unsafe { libc::prctl(libc::PR_SET_TIMERSLACK, one_nanosecond) };
}

/// A descriptor that turns readable at a set time. Unlike a poll's timeout, it has no slack.
#[derive(Debug)]
pub struct Timer(OwnedFd);

impl Timer {
    /// Makes a timer on the monotonic clock. It is not running.
    pub fn new() -> io::Result<Self> {
        let flags = libc::TFD_CLOEXEC | libc::TFD_NONBLOCK;
        // SAFETY: the call takes no pointers.
        let fd = check(unsafe { libc::timerfd_create(libc::CLOCK_MONOTONIC, flags) })?;
        // SAFETY: the descriptor is new, so nothing else owns it.
        Ok(Self(unsafe { OwnedFd::from_raw_fd(fd) }))
    }

    /// Makes it unreadable until `delay` has passed, or a day if that is less.
    pub fn set(&self, delay: Duration) -> io::Result<()> {
        // A delay of zero would stop the timer.
        let delay = delay.clamp(Duration::from_nanos(1), LONGEST_SLEEP);
        // SAFETY: the fields are integers.
        let mut setting: libc::itimerspec = unsafe { mem::zeroed() };
        setting.it_value.tv_sec = delay.as_secs() as _;
        setting.it_value.tv_nsec = delay.subsec_nanos() as _;
        // SAFETY: the setting outlives the call, and the old one is not asked for.
        let result =
            unsafe { libc::timerfd_settime(self.0.as_raw_fd(), 0, &setting, ptr::null_mut()) };
        check(result).map(drop)
    }
}

impl AsFd for Timer {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn sharpening_leaves_the_least_slack() {
        super::sharpen_timers();
        // SAFETY: this request takes no pointers.
        assert_eq!(unsafe { libc::prctl(libc::PR_GET_TIMERSLACK) }, 1);
    }
}
