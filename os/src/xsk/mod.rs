//! AF_XDP sockets over a [`FramePool`].
//!
//! A frame is either behind a [`Frame`] handle or in the kernel's hands, never both: putting it on
//! a ring consumes the handle, and only taking it off a ring makes a new one.

mod kick;
mod open;
mod raw;
mod ring;

use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use kick::{SendPath, SendStyle};
pub use open::XdpOptions;
use raw::RawSocket;
use ring::{CompletionRing, FillRing, ReceiveRing, SendRing};

use crate::memory::Memory;
use crate::{Frame, FramePool};

/// Whole Ethernet frames in and out of one queue of an interface. Readable when some have arrived.
#[derive(Debug)]
pub struct XdpSocket {
    fill: FillRing,
    arrivals: ReceiveRing,
    departures: SendRing,
    completions: CompletionRing,
    raw: Arc<RawSocket>,
    pool: FramePool,
    /// What was registered, to notice a caller who swaps the pool for another.
    memory: Arc<Memory>,
    /// How many more frames the kernel should have for arrivals.
    fill_deficit: usize,
    /// How many more frames may be on their way out.
    send_credit: usize,
    /// Frames submitted that no [`Flushed`] has covered.
    unreported: usize,
    /// How many of those the driver is known to have dropped.
    refusals: usize,
    zero_copy: bool,
    zero_copy_refusal: Option<io::Error>,
    busy_poll: bool,
}

/// What became of submitted frames since the last [`XdpSocket::flush`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flushed {
    /// The driver took these.
    pub sent: usize,
    /// The driver dropped these, as it does when there is no carrier.
    pub refused: usize,
    /// The interface is down. What is left in the ring leaves when it is up again.
    pub interface_down: bool,
}

impl XdpSocket {
    /// The frames.
    pub fn pool(&mut self) -> &mut FramePool {
        &mut self.pool
    }

    /// Whether the device reads and writes the pool itself.
    pub fn is_zero_copy(&self) -> bool {
        self.zero_copy
    }

    /// What the kernel answered, if zero-copy was asked for and refused.
    pub fn zero_copy_refusal(&self) -> Option<&io::Error> {
        self.zero_copy_refusal.as_ref()
    }

    /// What other threads need of the socket.
    pub fn handle(&self) -> XdpHandle {
        XdpHandle {
            raw: Arc::clone(&self.raw),
            memory: Arc::clone(&self.memory),
            zero_copy: self.zero_copy,
        }
    }

    /// Hands up to `limit` arrivals to `each`, with the offsets of the Ethernet frame in
    /// [`FramePool::bytes`], and replaces them with free frames. Returns how many. Never blocks.
    pub fn receive(
        &mut self,
        limit: usize,
        mut each: impl FnMut(&mut FramePool, Frame, Range<usize>),
    ) -> usize {
        if (self.busy_poll || self.fill.needs_wakeup()) && self.arrivals.ready() == 0 {
            self.raw.kick_receive();
        }
        let count = self.arrivals.drain(limit, |arrival| {
            // SAFETY: the address is one that `refill` lent, and the ring yields it once.
            let (frame, start) = unsafe { reclaim(&self.pool, &self.memory, arrival.addr) };
            each(&mut self.pool, frame, start..start + arrival.len as usize);
        });
        self.fill_deficit += count;
        self.refill();
        count
    }

    /// Takes back the frames that have left, and says how many more can be submitted.
    pub fn room(&mut self) -> usize {
        self.collect_sent();
        self.send_credit.min(self.departures.room())
    }

    /// Queues the Ethernet frame at `wire` for the next [`flush`](Self::flush). Once sent, the
    /// frame goes back to the pool.
    ///
    /// # Panics
    /// If [`room`](Self::room) is used up, or if `wire` is empty or reaches outside the frame: the
    /// kernel would skip such a descriptor, and the frame would be lost.
    pub fn submit(&mut self, frame: Frame, wire: Range<usize>) {
        assert!(self.send_credit > 0, "no room to send");
        assert!(!wire.is_empty() && wire.end <= self.pool.frame_size().bytes());
        let addr = lend(&self.pool, &self.memory, frame) + wire.start as u64;
        self.departures.push(libc::xdp_desc { addr, len: wire.len() as u32, options: 0 });
        self.send_credit -= 1;
        self.unreported += 1;
    }

    /// How many submitted frames still wait for a [`flush`](Self::flush) to report them.
    pub fn unflushed(&self) -> usize {
        self.unreported
    }

    /// Sends as much as the kernel takes without blocking. Fails only if the socket is of no more
    /// use, as when its interface has been removed.
    pub fn flush(&mut self) -> io::Result<Flushed> {
        if self.unreported == 0 {
            return Ok(Flushed::default());
        }
        self.departures.publish();
        let style = SendStyle { zero_copy: self.zero_copy, busy_poll: self.busy_poll };
        let mut path = (&mut self.departures, &*self.raw);
        let interface_down = match style.kick(&mut path, &mut self.refusals) {
            Err(error) if error.kind() == io::ErrorKind::NetworkDown => true,
            other => other.map(|()| false)?,
        };
        self.collect_sent();
        let taken = self.unreported - self.departures.backlog();
        let refused = self.refusals.min(taken);
        self.unreported -= taken;
        self.refusals -= refused;
        Ok(Flushed { sent: taken - refused, refused, interface_down })
    }

    fn collect_sent(&mut self) {
        self.send_credit += self.completions.drain(usize::MAX, |address| {
            // SAFETY: the address is one that `submit` lent, and the ring yields it once.
            let (frame, _) = unsafe { reclaim(&self.pool, &self.memory, address) };
            self.pool.release(frame);
        });
    }

    fn refill(&mut self) {
        if self.fill_deficit == 0 {
            return;
        }
        self.collect_sent();
        for _ in 0..self.fill_deficit.min(self.fill.room()) {
            let Some(frame) = self.pool.take() else { break };
            self.fill.push(lend(&self.pool, &self.memory, frame));
            self.fill_deficit -= 1;
        }
        self.fill.publish();
    }
}

impl SendPath for (&mut SendRing, &RawSocket) {
    fn backlog(&mut self) -> usize {
        self.0.backlog()
    }

    fn needs_wakeup(&self) -> bool {
        self.0.needs_wakeup()
    }

    fn send(&mut self) -> io::Result<()> {
        self.1.kick_send()
    }

    fn poll(&mut self) {
        self.1.wake_driver();
    }
}

impl AsFd for XdpSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.raw.as_fd()
    }
}

/// Trades a handle for the frame's address in the registered memory.
fn lend(pool: &FramePool, registered: &Arc<Memory>, frame: Frame) -> u64 {
    assert!(Arc::ptr_eq(pool.memory(), registered), "the socket's pool was replaced");
    u64::from(pool.lend(frame)) * pool.frame_size().bytes() as u64
}

/// Trades an address for its frame's handle and the offset within that frame.
///
/// # Safety
/// The kernel must just have given back the frame, which came from [`lend`].
unsafe fn reclaim(pool: &FramePool, registered: &Arc<Memory>, address: u64) -> (Frame, usize) {
    assert!(Arc::ptr_eq(pool.memory(), registered), "the socket's pool was replaced");
    let frame_bytes = pool.frame_size().bytes();
    // SAFETY: this is the pool that lent the frame, and the caller vouches for the rest.
    let frame = unsafe { pool.reclaim((address >> frame_bytes.trailing_zeros()) as u32) };
    (frame, address as usize & (frame_bytes - 1))
}

/// Lets any thread read a socket's losses, or open another socket beside it. It keeps the queue bound.
#[derive(Debug)]
pub struct XdpHandle {
    raw: Arc<RawSocket>,
    memory: Arc<Memory>,
    zero_copy: bool,
}

impl XdpHandle {
    /// As [`XdpSocket::is_zero_copy`].
    pub fn is_zero_copy(&self) -> bool {
        self.zero_copy
    }

    /// The frames that were redirected to the socket and found no room, since it was opened.
    pub fn losses(&self) -> io::Result<u64> {
        self.raw.statistics().map(|counts| counts.rx_dropped + counts.rx_ring_full)
    }
}
