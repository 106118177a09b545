//! The four rings of an AF_XDP socket. Each has one producer and one consumer, and the kernel is
//! one of the two.

use std::io;
use std::marker::PhantomData;
use std::os::fd::BorrowedFd;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::shared::Shared;

/// Empty frames, on their way to the kernel.
pub(super) type FillRing = Producer<u64>;
/// Frames that have arrived.
pub(super) type ReceiveRing = Consumer<libc::xdp_desc>;
/// Frames to be sent.
pub(super) type SendRing = Producer<libc::xdp_desc>;
/// Sent frames that the kernel has finished with.
pub(super) type CompletionRing = Consumer<u64>;

/// A mapped ring of `T`, which must be valid for any bit pattern.
#[derive(Debug)]
pub(super) struct Ring<T> {
    memory: Shared,
    layout: libc::xdp_ring_offset,
    entries: u32,
    entry: PhantomData<T>,
}

impl<T> Ring<T> {
    /// `entries` is the power of two that the socket was given for the ring at `page`.
    pub(super) fn map(
        socket: BorrowedFd<'_>,
        page: u64,
        layout: libc::xdp_ring_offset,
        entries: u32,
    ) -> io::Result<Self> {
        let len = layout.desc as usize + entries as usize * size_of::<T>();
        Ok(Self { memory: Shared::map(socket, page, len)?, layout, entries, entry: PhantomData })
    }

    fn word(&self, offset: u64) -> &AtomicU32 {
        // SAFETY: `at` checks bounds and alignment, and both sides access these words atomically.
        unsafe { AtomicU32::from_ptr(self.memory.at(offset as usize)) }
    }

    fn slot(&self, position: u32) -> *mut T {
        let index = (position & (self.entries - 1)) as usize;
        self.memory.at(self.layout.desc as usize + index * size_of::<T>())
    }
}

/// Our end of a ring that the kernel reads.
#[derive(Debug)]
pub(super) struct Producer<T> {
    ring: Ring<T>,
    written: u32,
    /// Where the kernel was when last asked. Asking for every entry would bounce its cache line.
    taken: u32,
}

impl<T> Producer<T> {
    pub(super) fn new(ring: Ring<T>) -> Self {
        Self { ring, written: 0, taken: 0 }
    }

    /// How many entries the kernel has yet to take.
    pub(super) fn backlog(&mut self) -> usize {
        self.taken = self.ring.word(self.ring.layout.consumer).load(Acquire);
        self.written.wrapping_sub(self.taken) as usize
    }

    /// How many entries can be pushed.
    pub(super) fn room(&mut self) -> usize {
        self.ring.entries as usize - self.backlog()
    }

    /// Writes an entry, for which [`room`](Self::room) must have been found.
    pub(super) fn push(&mut self, entry: T) {
        assert!(self.written.wrapping_sub(self.taken) < self.ring.entries, "the ring is full");
        // SAFETY: the slot is in the mapping, and the kernel has left it and not been given it again.
        unsafe { self.ring.slot(self.written).write(entry) };
        self.written = self.written.wrapping_add(1);
    }

    /// Shows the kernel all that was pushed.
    pub(super) fn publish(&mut self) {
        self.ring.word(self.ring.layout.producer).store(self.written, Release);
    }

    /// Whether the kernel will look at the ring only after a system call.
    pub(super) fn needs_wakeup(&self) -> bool {
        self.ring.word(self.ring.layout.flags).load(Relaxed) & libc::XDP_RING_NEED_WAKEUP != 0
    }
}

/// Our end of a ring that the kernel writes.
#[derive(Debug)]
pub(super) struct Consumer<T> {
    ring: Ring<T>,
    read: u32,
}

impl<T> Consumer<T> {
    pub(super) fn new(ring: Ring<T>) -> Self {
        Self { ring, read: 0 }
    }

    /// How many entries are waiting.
    pub(super) fn ready(&self) -> usize {
        self.ring.word(self.ring.layout.producer).load(Acquire).wrapping_sub(self.read) as usize
    }

    /// Hands up to `limit` entries to `each`, and returns how many. No entry is ever seen twice.
    pub(super) fn drain(&mut self, limit: usize, mut each: impl FnMut(T)) -> usize {
        let count = self.ready().min(limit);
        for _ in 0..count {
            // SAFETY: the kernel has published the slot, and leaves it alone until the store below.
            let entry = unsafe { self.ring.slot(self.read).read() };
            self.read = self.read.wrapping_add(1);
            each(entry);
        }
        if count > 0 {
            self.ring.word(self.ring.layout.consumer).store(self.read, Release);
        }
        count
    }
}
