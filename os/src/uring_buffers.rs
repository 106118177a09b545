//! The ring of empty frames from which the kernel takes one for each datagram.

use std::io;
use std::sync::atomic::{AtomicU16, Ordering};

use io_uring::IoUring;
use io_uring::types::BufRingEntry;

use crate::frame::{Frame, FramePool};
use crate::memory::Memory;
use crate::mmsg::DATAGRAM_START;
use crate::udp_address::RawAddress;
use crate::udp_control::Received;

/// Two batches. More would only spread arrivals over more cache: the socket's buffer takes bursts.
pub(crate) const BUFFERS: u16 = 128;

pub(crate) const GROUP: u16 = 0;

/// The kernel writes a report of 16 bytes, the source address, control messages and the datagram.
const CONTROL_START: usize = DATAGRAM_START - Received::BYTES;
/// A little more than an address takes, so that the control messages are aligned.
const ADDRESS_BYTES: usize = RawAddress::BYTES.next_multiple_of(8);
const ADDRESS_START: usize = CONTROL_START - ADDRESS_BYTES;
const BUFFER_START: usize = ADDRESS_START - 16;
/// Where the report has the length of the control messages.
const CONTROL_LENGTH: usize = BUFFER_START + 4;
const _: () = assert!(BUFFER_START >= FramePool::NOTE_BYTES);

pub(crate) struct Buffers {
    ring: Memory,
    tail: u16,
    /// By buffer id. Keeping the handles here keeps everyone else away from the frames.
    lent: [Option<Frame>; BUFFERS as usize],
    spare_ids: Vec<u16>,
    /// Tells the kernel how much of a buffer to set aside for the address and the control messages.
    pub(crate) layout: libc::msghdr,
}

impl Buffers {
    /// # Safety
    /// The result, and the memory of every pool that refills it, must live for as long as a request
    /// on `uring` can take a buffer.
    pub(crate) unsafe fn register(uring: &IoUring) -> io::Result<Self> {
        let ring = Memory::new(usize::from(BUFFERS) * size_of::<BufRingEntry>())?;
        let address = ring.as_ptr() as u64;
        // SAFETY: the memory is zeroed, page-aligned and long enough, and the caller keeps it.
        unsafe { uring.submitter().register_buf_ring_with_flags(address, BUFFERS, GROUP, 0) }?;
        // SAFETY: the fields are integers and pointers.
        let mut layout: libc::msghdr = unsafe { std::mem::zeroed() };
        layout.msg_namelen = ADDRESS_BYTES as libc::socklen_t;
        layout.msg_controllen = Received::BYTES as _;
        let lent = [const { None }; BUFFERS as usize];
        Ok(Self { ring, tail: 0, lent, spare_ids: (0..BUFFERS).collect(), layout })
    }

    /// How many frames the kernel has.
    pub(crate) fn lent(&self) -> usize {
        usize::from(BUFFERS) - self.spare_ids.len()
    }

    /// Lends frames until the kernel has `target` of them, or the pool has none.
    pub(crate) fn refill(&mut self, pool: &mut FramePool, target: usize) {
        let entries = self.ring.as_ptr().cast::<BufRingEntry>();
        while self.lent() < target
            && let Some(&id) = self.spare_ids.last()
            && let Some(frame) = pool.take()
        {
            self.spare_ids.pop();
            let frame = self.lent[usize::from(id)].insert(frame);
            let buffer = &mut pool.bytes(frame)[BUFFER_START..];
            // SAFETY: the entry is inside the ring. There are as many entries as ids and one id was
            // spare, so the kernel is done with this one. The setters leave the tail alone.
            let entry = unsafe { &mut *entries.add(usize::from(self.tail % BUFFERS)) };
            entry.set_addr(buffer.as_mut_ptr() as u64);
            entry.set_len(buffer.len() as u32);
            entry.set_bid(id);
            self.tail = self.tail.wrapping_add(1);
        }
        // SAFETY: the tail is an aligned field of the first entry, which the kernel only reads.
        let tail = unsafe { AtomicU16::from_ptr(BufRingEntry::tail(entries).cast_mut()) };
        tail.store(self.tail, Ordering::Release);
    }

    /// Takes back the frame in which a completion reported `written` bytes, and describes it.
    pub(crate) fn take(&mut self, id: u16, written: usize, pool: &FramePool) -> Option<Frame> {
        let mut frame = self.lent.get_mut(usize::from(id))?.take()?;
        self.spare_ids.push(id);
        let bytes = pool.bytes(&mut frame);
        let source = RawAddress::read(&bytes[ADDRESS_START..]).get();
        let has_control = bytes[CONTROL_LENGTH..][..4] != [0; 4];
        let local =
            has_control.then(|| Received::destination(&bytes[CONTROL_START..DATAGRAM_START]));
        pool.describe(&mut frame, DATAGRAM_START..BUFFER_START + written, source);
        if let Some(address) = local.flatten() {
            pool.set_origin(&mut frame, address, None);
        }
        Some(frame)
    }
}
