//! The two kinds of map that an XDP filter shares with its process.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicU64, Ordering};

use super::{Command, call, create, object_name};
use crate::shared::Shared;

const ARRAY: u32 = 2;
const XSKMAP: u32 = 17;
const MMAPABLE: u32 = 1 << 10;

#[derive(Default)]
#[repr(C)]
struct Create {
    kind: u32,
    key_bytes: u32,
    value_bytes: u32,
    entries: u32,
    flags: u32,
    inner_map: u32,
    numa_node: u32,
    name: [u8; 16],
}

impl Create {
    fn named(mut self, name: &str) -> io::Result<OwnedFd> {
        self.key_bytes = 4;
        self.name = object_name(name);
        // SAFETY: the layout is the command's, holds no address, and yields a descriptor.
        unsafe { create(Command::CreateMap, &mut self) }
    }
}

#[repr(C)]
struct Update {
    map: u32,
    padding: u32,
    key: u64,
    value: u64,
    flags: u64,
}

/// The AF_XDP socket of each receive queue. A socket leaves the map when it is closed.
#[derive(Debug)]
pub struct SocketMap(OwnedFd);

impl SocketMap {
    /// Makes an empty map for queues `0..queues`.
    pub fn new(name: &str, queues: u32) -> io::Result<Self> {
        let map = Create { kind: XSKMAP, value_bytes: 4, entries: queues, ..Create::default() };
        map.named(name).map(Self)
    }

    /// Makes `socket` the one for `queue`.
    pub fn insert(&self, queue: u32, socket: BorrowedFd<'_>) -> io::Result<()> {
        let socket = socket.as_raw_fd();
        let mut update = Update {
            map: self.0.as_raw_fd() as u32,
            padding: 0,
            key: &raw const queue as u64,
            value: &raw const socket as u64,
            flags: 0,
        };
        // SAFETY: the kernel reads four bytes each of key and value, and both outlive the call.
        unsafe { call(Command::UpdateElement, &mut update) }.map(drop)
    }
}

impl AsFd for SocketMap {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// An array map whose one value is a run of 64-bit counters.
///
/// It is mapped into the process, so reading needs no system call and no privilege.
#[derive(Debug)]
pub struct CounterMap {
    map: OwnedFd,
    counters: Shared,
}

impl CounterMap {
    /// Makes `bytes` of zeroed counters.
    pub fn new(name: &str, bytes: u32) -> io::Result<Self> {
        let map = Create {
            kind: ARRAY,
            value_bytes: bytes,
            entries: 1,
            flags: MMAPABLE,
            ..Create::default()
        };
        let map = map.named(name)?;
        Ok(Self { counters: Shared::map(map.as_fd(), 0, bytes as usize)?, map })
    }

    /// Reads the counter that starts `offset` bytes into the value.
    ///
    /// # Panics
    /// If the offset is unaligned or outside the value.
    pub fn read(&self, offset: usize) -> u64 {
        // SAFETY: `at` checks bounds and alignment, and this process only ever loads atomically.
        unsafe { AtomicU64::from_ptr(self.counters.at(offset)) }.load(Ordering::Relaxed)
    }
}

impl AsFd for CounterMap {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.map.as_fd()
    }
}
