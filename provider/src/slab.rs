//! A list that grows at its end while other threads read it, and never moves an entry.

use std::sync::atomic::Ordering::{Acquire, Release};

use super::sync::{AtomicU32, OnceLock, table_length};

const CHUNK: usize = table_length(4096);
const CHUNKS: usize = table_length(16_384);

type Chunk<T> = Box<[OnceLock<T>]>;

/// Readers never wait. There must be one writer at a time.
pub(super) struct Slab<T> {
    chunks: Box<[OnceLock<Chunk<T>>]>,
    len: AtomicU32,
}

impl<T> Slab<T> {
    pub(super) const CAPACITY: usize = CHUNK * CHUNKS;

    pub(super) fn new() -> Self {
        Self { chunks: (0..CHUNKS).map(|_| OnceLock::new()).collect(), len: AtomicU32::new(0) }
    }

    /// Returns the entry's place, unless the slab is full.
    pub(super) fn push(&self, entry: T) -> Option<u32> {
        let place = self.len();
        let chunk = self.chunks.get(place as usize / CHUNK)?;
        let chunk = chunk.get_or_init(|| (0..CHUNK).map(|_| OnceLock::new()).collect());
        chunk[place as usize % CHUNK].set(entry).ok()?;
        self.len.store(place + 1, Release);
        Some(place)
    }

    pub(super) fn get(&self, place: u32) -> Option<&T> {
        self.chunks.get(place as usize / CHUNK)?.get()?[place as usize % CHUNK].get()
    }

    pub(super) fn len(&self) -> u32 {
        self.len.load(Acquire)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &T> {
        (0..self.len()).filter_map(|place| self.get(place))
    }
}
