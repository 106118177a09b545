//! Loom's types, and a ring that loom can see into. It orders memory as `rtrb` does, and no more.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::sync::atomic::Ordering::{Acquire, Release};

pub(super) use loom::sync::Arc;
use loom::sync::atomic::AtomicUsize;
pub(super) use loom::sync::atomic::{AtomicBool, AtomicU64, fence};

pub(super) struct RingBuffer<T> {
    /// Loom does not know of this lock, so it orders nothing.
    items: Mutex<VecDeque<T>>,
    capacity: usize,
    pushed: AtomicUsize,
    popped: AtomicUsize,
}

pub(super) struct Producer<T> {
    ring: Arc<RingBuffer<T>>,
    pushed: usize,
}

pub(super) struct Consumer<T> {
    ring: Arc<RingBuffer<T>>,
    popped: usize,
}

impl<T> RingBuffer<T> {
    #[allow(clippy::new_ret_no_self, reason = "as in rtrb")]
    pub(super) fn new(capacity: usize) -> (Producer<T>, Consumer<T>) {
        let ring = Self { items: Mutex::default(), capacity, pushed: 0.into(), popped: 0.into() };
        let ring = Arc::new(ring);
        (Producer { ring: Arc::clone(&ring), pushed: 0 }, Consumer { ring, popped: 0 })
    }
}

impl<T> Producer<T> {
    pub(super) fn push(&mut self, item: T) -> Result<(), T> {
        if self.pushed - self.ring.popped.load(Acquire) == self.ring.capacity {
            return Err(item);
        }
        self.ring.items.lock().unwrap().push_back(item);
        self.pushed += 1;
        self.ring.pushed.store(self.pushed, Release);
        Ok(())
    }

    pub(super) fn is_abandoned(&self) -> bool {
        Arc::strong_count(&self.ring) < 2
    }
}

impl<T> Consumer<T> {
    pub(super) fn pop(&mut self) -> Result<T, ()> {
        if self.is_empty() {
            return Err(());
        }
        let item = self.ring.items.lock().unwrap().pop_front().unwrap();
        self.popped += 1;
        self.ring.popped.store(self.popped, Release);
        Ok(item)
    }

    pub(super) fn slots(&self) -> usize {
        self.ring.pushed.load(Acquire) - self.popped
    }

    pub(super) fn is_empty(&self) -> bool {
        self.slots() == 0
    }
}
