//! Loom's types, and a `OnceLock` that loom can see into.

use std::sync::atomic::Ordering::{Acquire, Release};

pub(super) use loom::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, fence};

/// Loom's time grows with the number of atomics, and tiny tables have to grow at once.
pub(super) const fn table_length(_: usize) -> usize {
    2
}

/// For one writer. It orders memory as the real one does, and no more.
pub(super) struct OnceLock<T> {
    is_set: AtomicBool,
    value: std::sync::OnceLock<T>,
}

impl<T> Default for OnceLock<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> OnceLock<T> {
    pub(super) fn new() -> Self {
        Self { is_set: false.into(), value: std::sync::OnceLock::new() }
    }

    pub(super) fn get(&self) -> Option<&T> {
        self.is_set.load(Acquire).then(|| self.value.get().unwrap())
    }

    pub(super) fn set(&self, value: T) -> Result<(), T> {
        self.value.set(value).map(|()| self.is_set.store(true, Release))
    }

    pub(super) fn get_or_init(&self, make: impl FnOnce() -> T) -> &T {
        if self.get().is_none() {
            let _ = self.set(make());
        }
        self.value.get().unwrap()
    }
}
