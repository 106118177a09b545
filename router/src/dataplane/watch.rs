//! Read-copy-update by reference counts. One thread publishes immutable values, and workers read
//! them without taking a lock or ever freeing one.

use super::sync::{Arc, Consumer, Producer, RingBuffer};

/// Updates that may wait for one reader. A reader further behind catches up in `collect`.
const BACKLOG: usize = 4;

/// The writing side. It keeps every value until the last reader has let go of it.
pub(crate) struct Publisher<T> {
    latest: Arc<T>,
    retired: Vec<Arc<T>>,
    readers: Vec<Reader<T>>,
}

struct Reader<T> {
    updates: Producer<Arc<T>>,
    behind: bool,
}

/// One reader's view.
pub(crate) struct Subscriber<T> {
    current: Arc<T>,
    updates: Consumer<Arc<T>>,
}

impl<T> Publisher<T> {
    pub(crate) fn new(value: T) -> Self {
        Self { latest: Arc::new(value), retired: Vec::new(), readers: Vec::new() }
    }

    pub(crate) fn subscribe(&mut self) -> Subscriber<T> {
        let (producer, updates) = RingBuffer::new(BACKLOG);
        self.readers.push(Reader { updates: producer, behind: false });
        Subscriber { current: Arc::clone(&self.latest), updates }
    }

    pub(crate) fn publish(&mut self, value: T) {
        self.retired.push(std::mem::replace(&mut self.latest, Arc::new(value)));
        self.readers.iter_mut().for_each(|reader| reader.behind = true);
        self.collect();
    }

    /// Frees the values that nobody reads any more, and catches slow readers up. Call it often.
    pub(crate) fn collect(&mut self) {
        self.readers.retain(|reader| !reader.updates.is_abandoned());
        for reader in self.readers.iter_mut().filter(|reader| reader.behind) {
            reader.behind = reader.updates.push(Arc::clone(&self.latest)).is_err();
        }
        self.retired.retain(|value| Arc::strong_count(value) > 1);
    }
}

impl<T> Subscriber<T> {
    /// Moves on to the newest value.
    pub(crate) fn refresh(&mut self) {
        while let Ok(next) = self.updates.pop() {
            self.current = next;
        }
    }

    pub(crate) fn get(&self) -> &T {
        &self.current
    }
}
