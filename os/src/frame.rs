//! Packet buffers, and the handles that own them.
//!
//! ```text
//! | note (64) | headroom: IP headers, receive metadata | datagram | spare |
//! ```
//!
//! The note says where the datagram lies and which peer it came from or goes to. Keeping that in
//! the frame leaves a handle of eight bytes, which is all that the timing wheel has to store.
//!
//! A [`FrameArena`] is one mapping, dealt out as a [`FramePool`] for each worker. A frame works with
//! any pool of its arena, so workers can pass packets to each other without copying them.

use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::num::NonZeroU32;
use std::ops::Range;
use std::slice;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use crate::memory::Memory;
use crate::{MacAddress, PreviousHop, ReturnPath, VlanTag};

/// The size of every frame in a pool. AF_XDP takes powers of two from 2,048 up to a page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FrameSize(usize);

impl FrameSize {
    /// The kernel puts each arrival this far into its frame.
    const XDP_HEADROOM: usize = 256;

    /// That, and the longest header stack: Ethernet, VLAN, IPv6 and UDP.
    const HEADROOM: usize = Self::XDP_HEADROOM + 14 + 4 + 40 + 8;

    /// Every size, smallest first.
    pub const ALL: [Self; 2] = [Self(2048), Self::LARGEST];

    /// One page.
    pub const LARGEST: Self = Self(4096);

    /// The smallest size with room for a datagram of `bytes`, if there is one.
    pub fn for_datagram(bytes: usize) -> Option<Self> {
        Self::ALL.into_iter().find(|size| size.holds_datagram(bytes))
    }

    /// Whether a datagram of `bytes` fits, with any headers in front of it.
    pub fn holds_datagram(self, bytes: usize) -> bool {
        bytes < self.0 - Self::HEADROOM
    }

    /// The bytes that are left for an Ethernet frame when a NIC writes into a frame of this size.
    pub fn receive_buffer_bytes(self) -> usize {
        self.0 - Self::XDP_HEADROOM
    }

    /// The size in bytes.
    pub fn bytes(self) -> usize {
        self.0
    }
}

/// The only handle to one buffer of a [`FrameArena`].
#[derive(Debug)]
#[must_use = "a frame that is not released is lost to its pool"]
pub struct Frame {
    index: u32,
    arena: NonZeroU32,
}

#[derive(Clone, Copy)]
#[repr(C)]
struct Note {
    start: u16,
    len: u16,
    /// Wide, so that the note has no padding, which would leave bytes of the frame undefined.
    port: u32,
    ip: [u8; 16],
    waited_nanos: u32,
    /// The address that the datagram was sent to, or zeros.
    local: [u8; 16],
    /// The neighbour that it came through, or zeros.
    mac: [u8; 8],
    /// The protocol and number of its VLAN, or zeros.
    vlan: [u16; 2],
}

/// The packet memory of all of a node's workers.
#[derive(Debug)]
pub struct FrameArena {
    memory: Arc<Memory>,
    size: FrameSize,
    frames_per_pool: u32,
    frames: u32,
    /// The first frame that no pool has yet.
    unclaimed: AtomicU32,
    id: NonZeroU32,
}

impl FrameArena {
    /// The frames of a pool that a burst can take without a page fault: a full fair queue, and as
    /// many again.
    const RESIDENT: usize = 4096;

    /// Reserves the frames. Beyond a few thousand in each pool, they take memory only once used.
    pub fn new(size: FrameSize, pools: usize, frames_per_pool: u32) -> io::Result<Self> {
        static ARENAS_MADE: AtomicU32 = AtomicU32::new(0);
        let id = ARENAS_MADE
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, |made| made.checked_add(1))
            .ok()
            .and_then(|made| NonZeroU32::new(made + 1))
            .ok_or(io::ErrorKind::OutOfMemory)?;
        let frames = u32::try_from(pools)
            .ok()
            .and_then(|pools| pools.checked_mul(frames_per_pool))
            .ok_or(io::ErrorKind::OutOfMemory)?;
        let bytes = size.0.checked_mul(frames as usize).ok_or(io::ErrorKind::OutOfMemory)?;
        let memory = Arc::new(Memory::new(bytes)?);
        Ok(Self { memory, size, frames_per_pool, frames, unclaimed: AtomicU32::new(0), id })
    }

    /// The next pool. Call it on the thread that will use the pool.
    pub fn claim_pool(&self) -> io::Result<FramePool> {
        self.claim(Self::RESIDENT)
    }

    /// The same, with no frame in memory before it is used.
    pub fn claim_pool_on_demand(&self) -> io::Result<FramePool> {
        self.claim(0)
    }

    fn claim(&self, resident: usize) -> io::Result<FramePool> {
        let claim = |first: u32| (first < self.frames).then(|| first + self.frames_per_pool);
        let first = self
            .unclaimed
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, claim)
            .map_err(|_| io::Error::other("every worker has its frames already"))?;
        let start = first as usize * self.size.0;
        let resident = resident.min(self.frames_per_pool as usize);
        self.memory.make_resident(start..start + resident * self.size.0);
        Ok(FramePool {
            memory: Arc::clone(&self.memory),
            size: self.size,
            count: self.frames_per_pool,
            arena_frames: self.frames,
            free: (first..first + self.frames_per_pool).rev().collect(),
            arena: self.id,
        })
    }
}

/// One worker's share of a [`FrameArena`].
#[derive(Debug)]
pub struct FramePool {
    memory: Arc<Memory>,
    size: FrameSize,
    count: u32,
    arena_frames: u32,
    free: Vec<u32>,
    arena: NonZeroU32,
}

impl FramePool {
    /// The bytes at the start of each frame that belong to the pool.
    pub(crate) const NOTE_BYTES: usize = 64;

    /// Reserves `count` frames, in an arena of their own.
    pub fn new(size: FrameSize, count: u32) -> io::Result<Self> {
        FrameArena::new(size, 1, count)?.claim_pool()
    }

    /// The size of each frame.
    pub fn frame_size(&self) -> FrameSize {
        self.size
    }

    /// How many frames it started with.
    pub fn capacity(&self) -> usize {
        self.count as usize
    }

    /// How many frames are neither handed out nor lent to the kernel.
    pub fn available(&self) -> usize {
        self.free.len()
    }

    /// Takes the frame released last, which is the likeliest to be in cache.
    pub fn take(&mut self) -> Option<Frame> {
        self.free.pop().map(|index| Frame { index, arena: self.arena })
    }

    /// Takes a frame and copies `datagram` into it, with room in front for any headers.
    pub fn take_with(&mut self, datagram: &[u8], peer: SocketAddr) -> Option<Frame> {
        let mut frame = self.take_for(datagram.len(), peer)?;
        self.datagram(&mut frame).copy_from_slice(datagram);
        Some(frame)
    }

    /// The same for a datagram of so many `bytes`, all of which the caller must write.
    pub fn take_for(&mut self, bytes: usize, peer: SocketAddr) -> Option<Frame> {
        let range = FrameSize::HEADROOM..FrameSize::HEADROOM + bytes;
        if range.end > self.size.0 {
            return None;
        }
        let mut frame = self.take()?;
        self.describe(&mut frame, range, peer);
        Some(frame)
    }

    /// Gives back a frame of any pool of this arena. It allocates only beyond the capacity.
    pub fn release(&mut self, frame: Frame) {
        self.assert_ours(&frame);
        self.free.push(frame.index);
    }

    /// Records where in the frame its datagram lies, and the peer. The range is cut to fit.
    pub fn describe(&self, frame: &mut Frame, datagram: Range<usize>, peer: SocketAddr) {
        let start = datagram.start.clamp(Self::NOTE_BYTES, self.size.0);
        let len = datagram.end.clamp(start, self.size.0) - start;
        let note = Note {
            start: start as u16,
            len: len as u16,
            port: peer.port().into(),
            ip: as_ipv6(peer.ip()).octets(),
            waited_nanos: 0,
            local: [0; 16],
            mac: [0; 8],
            vlan: [0; 2],
        };
        self.set_note(frame, note);
    }

    /// Records that a described frame waited at least this long before it was received.
    pub fn set_waited(&self, frame: &mut Frame, time: Duration) {
        let waited_nanos = u32::try_from(time.as_nanos()).unwrap_or(u32::MAX);
        self.set_note(frame, Note { waited_nanos, ..self.note(frame) });
    }

    /// What [`set_waited`](Self::set_waited) recorded, or else zero.
    pub fn waited(&self, frame: &Frame) -> Duration {
        Duration::from_nanos(self.note(frame).waited_nanos.into())
    }

    /// Records to which of this host's addresses a described frame was sent, and through which neighbour.
    pub fn set_origin(&self, frame: &mut Frame, local: IpAddr, neighbour: Option<PreviousHop>) {
        let mut note = Note { local: as_ipv6(local).octets(), ..self.note(frame) };
        if let Some(PreviousHop { mac, vlan }) = neighbour {
            note.mac[..6].copy_from_slice(&mac.0);
            note.vlan = vlan.map_or([0; 2], |tag| [tag.protocol, tag.id]);
        }
        self.set_note(frame, note);
    }

    /// The way back to the sender of a frame, as far as it was recorded.
    pub fn return_path(&self, frame: &Frame) -> ReturnPath {
        let Note { local, mac: [mac @ .., _, _], vlan: [protocol, id], .. } = self.note(frame);
        let vlan = (protocol != 0).then_some(VlanTag { protocol, id });
        ReturnPath {
            peer: self.peer(frame),
            local: Some(Ipv6Addr::from(local).to_canonical()).filter(|ip| !ip.is_unspecified()),
            previous_hop: (mac != [0; 6]).then_some(PreviousHop { mac: MacAddress(mac), vlan }),
        }
    }

    /// The offsets of the datagram from the start of its frame.
    pub fn span(&self, frame: &Frame) -> Range<usize> {
        let note = self.note(frame);
        let start = usize::from(note.start).clamp(Self::NOTE_BYTES, self.size.0);
        start..(start + usize::from(note.len)).min(self.size.0)
    }

    /// Where the datagram came from, or after [`set_peer`](Self::set_peer) where it goes.
    pub fn peer(&self, frame: &Frame) -> SocketAddr {
        let note = self.note(frame);
        SocketAddr::new(Ipv6Addr::from(note.ip).to_canonical(), note.port as u16)
    }

    /// Addresses the datagram to `peer`.
    pub fn set_peer(&self, frame: &mut Frame, peer: SocketAddr) {
        self.describe(frame, self.span(frame), peer);
    }

    /// The UDP payload. Several frames can be borrowed at once, each through its own handle.
    pub fn datagram<'a>(&'a self, frame: &'a mut Frame) -> &'a mut [u8] {
        let span = self.span(frame);
        &mut self.bytes(frame)[span]
    }

    /// The whole frame, note included, for code that reads or writes headers.
    pub fn bytes<'a>(&'a self, frame: &'a mut Frame) -> &'a mut [u8] {
        // SAFETY: the frame lies inside our memory, which outlives the borrow of `self`. Its handle
        // is unique and borrowed mutably, and the kernel holds only frames that have no handle.
        unsafe { slice::from_raw_parts_mut(self.base(frame), self.size.0) }
    }

    /// The memory, for a kernel object that must keep it mapped.
    pub(crate) fn memory(&self) -> &Arc<Memory> {
        &self.memory
    }

    /// The length of the whole arena.
    pub(crate) fn arena_bytes(&self) -> usize {
        self.arena_frames as usize * self.size.0
    }

    /// Gives up the handle so that the kernel can use the frame. Returns its index.
    pub(crate) fn lend(&self, frame: Frame) -> u32 {
        self.assert_ours(&frame);
        frame.index
    }

    /// Makes the handle of a frame that the kernel has given back.
    ///
    /// # Safety
    /// `index` must come from [`lend`](Self::lend) on a pool of this arena, once, and the kernel
    /// must be done with the frame.
    pub(crate) unsafe fn reclaim(&self, index: u32) -> Frame {
        assert!(index < self.arena_frames, "the kernel returned a frame outside the arena");
        Frame { index, arena: self.arena }
    }

    fn note(&self, frame: &Frame) -> Note {
        // SAFETY: the frame is ours and aligned, any bytes are a valid note, and `&Frame` excludes
        // writers.
        unsafe { self.base(frame).cast::<Note>().read() }
    }

    fn set_note(&self, frame: &mut Frame, note: Note) {
        // SAFETY: the frame is ours, aligned and longer than a note; `&mut Frame` excludes others.
        unsafe { self.base(frame).cast::<Note>().write(note) };
    }

    fn base(&self, frame: &Frame) -> *mut u8 {
        self.assert_ours(frame);
        self.memory.as_ptr().wrapping_add(frame.index as usize * self.size.0)
    }

    fn assert_ours(&self, frame: &Frame) {
        assert!(frame.arena == self.arena, "a frame was used with another arena");
    }
}

fn as_ipv6(address: IpAddr) -> Ipv6Addr {
    match address {
        IpAddr::V4(ip) => ip.to_ipv6_mapped(),
        IpAddr::V6(ip) => ip,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pool(count: u32) -> FramePool {
        FramePool::new(FrameSize::for_datagram(1414).unwrap(), count).unwrap()
    }

    #[test]
    fn frames_keep_their_own_bytes_and_peers() {
        let mut pool = pool(2);
        let peers: [SocketAddr; 2] = ["192.0.2.1:7".parse().unwrap(), "[::1]:9".parse().unwrap()];
        let mut a = pool.take_with(&[1; 1414], peers[0]).unwrap();
        let mut b = pool.take_with(&[2; 3], peers[1]).unwrap();
        assert!(pool.take().is_none());
        assert_eq!([pool.peer(&a), pool.peer(&b)], peers);
        assert_eq!(pool.datagram(&mut a), [1; 1414]);
        assert_eq!(pool.datagram(&mut b), [2; 3]);
        pool.release(a);
        assert_eq!(pool.available(), 1);
    }

    #[test]
    fn a_scribbled_note_cannot_reach_outside_the_frame() {
        let mut pool = pool(1);
        let mut frame = pool.take().unwrap();
        pool.bytes(&mut frame).fill(0xff);
        assert!(pool.datagram(&mut frame).is_empty());
    }

    #[test]
    fn the_pools_of_an_arena_start_with_different_frames_and_can_trade_them() {
        let arena = FrameArena::new(FrameSize::LARGEST, 2, 1).unwrap();
        let [mut first, mut second] = [(); 2].map(|()| arena.claim_pool().unwrap());
        assert!(arena.claim_pool().is_err());
        let peer = "192.0.2.1:7".parse().unwrap();
        let mut traded = first.take_with(b"first", peer).unwrap();
        first.release(second.take_with(b"second", peer).unwrap());
        assert_eq!(second.datagram(&mut traded), b"first");
        second.release(traded);
        assert_eq!([first.available(), second.available()], [1, 1]);
    }

    #[test]
    #[should_panic = "another arena"]
    fn a_frame_works_only_with_its_own_arena() {
        let frame = pool(1).take().unwrap();
        pool(1).release(frame);
    }
}
