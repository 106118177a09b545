//! Starting, locking and joining threads.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crate::error::explained;
use anyhow::Result;

/// Starts a thread called `name`.
pub fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<JoinHandle<T>> {
    thread::Builder::new().name(name.into()).spawn(work).map_err(|error| {
        let message = format!(
            "cannot start the thread {name}: {error}; raise the limit on threads (`ulimit -u`, or \
             TasksMax= in a systemd unit), or free some memory"
        );
        explained(message, error)
    })
}

/// Locks `mutex` even if a holder panicked. Whoever supervises that thread reports the panic.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Waits for `threads` to end, calling `meanwhile` meanwhile. One that is stuck is left behind after
/// `patience`, so that the process can still exit.
pub fn join_within<T>(
    threads: Vec<JoinHandle<T>>,
    patience: Duration,
    mut meanwhile: impl FnMut(),
) {
    let start = Instant::now();
    while !threads.iter().all(JoinHandle::is_finished) && start.elapsed() < patience {
        meanwhile();
        std::thread::sleep(Duration::from_millis(1));
    }
    threads.into_iter().filter(JoinHandle::is_finished).for_each(|thread| drop(thread.join()));
}
