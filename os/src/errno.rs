//! The C convention for failure, as a `Result`.

use std::io;

/// Turns a negative return value into the thread's last OS error.
pub(crate) fn check<T: Default + PartialOrd>(returned: T) -> io::Result<T> {
    if returned < T::default() { Err(io::Error::last_os_error()) } else { Ok(returned) }
}
