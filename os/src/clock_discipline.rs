//! Whether anything keeps the wall clock right.

use std::time::Duration;
use std::{io, mem};

use crate::errno::check;

/// The most that the clock can be off, by the account of the daemon that steers it. `None` means
/// that none does.
pub fn clock_error() -> io::Result<Option<Duration>> {
    /// The kernel raises the error by itself until the next correction, and gives up at this.
    const GIVEN_UP: Duration = Duration::from_secs(16);

    // SAFETY: the fields are integers.
    let mut state: libc::timex = unsafe { mem::zeroed() };
    // SAFETY: `state` is writable, and with no mode set the call only reads the clock.
    check(unsafe { libc::adjtimex(&mut state) })?;
    let error = u64::try_from(state.maxerror).map(Duration::from_micros);
    Ok(error.ok().filter(|&error| error < GIVEN_UP))
}
