//! The time of day, which decides the epoch and nothing else.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, SystemTime};

/// As much as a network allows by default.
const TOLERATED_SECONDS: u64 = 30;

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

    /// Says so if this clock is far from the time `theirs`, which is by the clock of `whose`.
    pub fn disagreement(&self, theirs: SystemTime, whose: &str) -> Option<String> {
        let (apart, side) = match self.now().duration_since(theirs) {
            Ok(ahead) => (ahead, "ahead of"),
            Err(behind) => (behind.duration(), "behind"),
        };
        let amount = match apart.as_secs() {
            ..TOLERATED_SECONDS => return None,
            seconds @ ..120 => format!("{seconds} seconds"),
            seconds @ ..172_800 => format!("{} minutes", (seconds + 30) / 60),
            seconds => format!("{} days", seconds / 86_400),
        };
        Some(format!(
            "this host's clock is {amount} {side} {whose}; set the time, and check the time zone"
        ))
    }

    /// Steps this clock, and not the system's, forwards or backwards.
    pub fn step(&self, milliseconds: i64) {
        self.offset_ms.fetch_add(milliseconds, Ordering::Relaxed);
    }
}
