//! Waking the threads that wait for mail.

use std::sync::{Condvar, Mutex};
use std::time::Duration;

use loopmix_base::threads::lock;

/// It counts its notifications, so that one which comes just before a wait is not missed.
#[derive(Default)]
pub(crate) struct Signal {
    count: Mutex<u64>,
    changed: Condvar,
}

impl Signal {
    pub(crate) fn count(&self) -> u64 {
        *lock(&self.count)
    }

    pub(crate) fn notify(&self) {
        *lock(&self.count) += 1;
        self.changed.notify_all();
    }

    /// Waits up to `timeout` for the count to pass `seen`.
    pub(crate) fn wait(&self, seen: u64, timeout: Duration) {
        drop(self.changed.wait_timeout_while(lock(&self.count), timeout, |count| *count == seen));
    }
}
