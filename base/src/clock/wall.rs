//! The time of day, which decides the epoch and nothing else.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, SystemTime};

/// The system's wall clock, or one that is set off from it. Its clones move with it.
#[derive(Clone, Debug, Default)]
pub struct WallClock {
    offset_ms: Arc<AtomicI64>,
}

impl WallClock {
    /// The time now.
    pub fn now(&self) -> SystemTime {
        let offset = self.offset_ms();
        let size = Duration::from_millis(offset.unsigned_abs());
        if offset < 0 { SystemTime::now() - size } else { SystemTime::now() + size }
    }

    /// How far it is ahead of the system's clock.
    pub fn offset_ms(&self) -> i64 {
        self.offset_ms.load(Ordering::Relaxed)
    }

    /// Steps this clock, and not the system's, forwards or backwards.
    pub fn step(&self, milliseconds: i64) {
        self.offset_ms.fetch_add(milliseconds, Ordering::Relaxed);
    }
}
