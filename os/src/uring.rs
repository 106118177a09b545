//! UDP through io_uring: one multishot receive into frames, and sends from the same frames.

use std::collections::VecDeque;
use std::io;
use std::mem::ManuallyDrop;
use std::net::UdpSocket;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::time::Duration;

use io_uring::types::{CancelBuilder, Fd, SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, cqueue, opcode, squeue};

use crate::doorbell::Doorbell;
use crate::frame::{Frame, FramePool};
use crate::memory::Memory;
use crate::mmsg::is_passing;
use crate::timer::LONGEST_SLEEP;
use crate::udp_address::RawAddress;
use crate::uring_buffers::{BUFFERS, Buffers, GROUP};

/// The most sends under way at once. A send's completion carries its number, which is below this.
const SENDS: usize = 64;
const RECEIVE: u64 = SENDS as u64;
const DOORBELL: u64 = RECEIVE + 1;

/// Room for every request at once. The completion queue is twice as long, and so has room for all
/// of those and a completion for every buffer.
const SUBMISSIONS: u32 = 128;
const _: () = assert!(SENDS + 2 + BUFFERS as usize <= 2 * SUBMISSIONS as usize);

/// What the kernel may read or write until every request has ended.
struct Shared {
    frames: Arc<Memory>,
    buffers: Buffers,
    sends: [Option<(Frame, RawAddress)>; SENDS],
}

/// One thread's ring. Every method must be given the pool that it was made with.
pub struct UdpRing {
    ring: IoUring,
    shared: ManuallyDrop<Box<Shared>>,
    socket: UdpSocket,
    doorbell: Arc<Doorbell>,
    spare_sends: Vec<usize>,
    arrived: VecDeque<Frame>,
    /// The outcomes of sends that have ended, until they are collected.
    outcomes: Vec<io::Result<()>>,
    receiving: bool,
    watching_doorbell: bool,
    doorbell_rang: bool,
}

impl UdpRing {
    /// The most frames that it keeps for receiving and sending.
    pub const FRAMES: u32 = BUFFERS as u32 + SENDS as u32;

    /// Checks that this process may use io_uring, and that the kernel has all that a ring needs.
    pub fn probe() -> io::Result<()> {
        // Closing a ring later interrupts a system call of the thread that made it: not the caller's.
        let prober = std::thread::Builder::new().spawn(|| {
            let ring = Self::set_up()?;
            // SAFETY: no request is ever made on this ring.
            unsafe { Buffers::register(&ring) }.map(drop)
        })?;
        prober.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    /// Deferred task work runs completions in batches and only when we ask. It came with Linux 6.1,
    /// after every other feature used here, so a kernel that takes it has those too.
    fn set_up() -> io::Result<IoUring> {
        let mut builder = IoUring::builder();
        builder.setup_single_issuer().setup_defer_taskrun().setup_submit_all().build(SUBMISSIONS)
    }

    /// Makes a ring that receives from `socket`.
    pub fn new(socket: UdpSocket, doorbell: Arc<Doorbell>, pool: &FramePool) -> io::Result<Self> {
        let ring = Self::set_up()?;
        // SAFETY: `Shared` keeps the buffers and the pool's memory, and is freed only once every
        // request has ended. `check_pool` lets no other pool refill the buffers.
        let buffers = unsafe { Buffers::register(&ring) }?;
        let frames = Arc::clone(pool.memory());
        let shared = Box::new(Shared { frames, buffers, sends: [const { None }; SENDS] });
        Ok(Self {
            ring,
            shared: ManuallyDrop::new(shared),
            socket,
            doorbell,
            spare_sends: (0..SENDS).collect(),
            arrived: VecDeque::with_capacity(BUFFERS.into()),
            outcomes: Vec::with_capacity(SENDS),
            receiving: false,
            watching_doorbell: false,
            doorbell_rang: false,
        })
    }

    /// Appends up to `limit` of the datagrams that are waiting. Never blocks. A datagram too long
    /// for its frame is cut, to more than the frame's size was chosen for.
    pub fn receive(
        &mut self,
        pool: &mut FramePool,
        frames: &mut Vec<Frame>,
        limit: usize,
    ) -> io::Result<()> {
        while self.arrived.len() < limit {
            let before = self.arrived.len();
            self.keep_receiving(pool);
            self.submit(pool)?;
            // The kernel pauses after some 32 datagrams, and ends the request at an empty one. So
            // only a call that brings nothing shows that the socket is empty.
            if self.arrived.len() == before {
                break;
            }
        }
        frames.extend(self.arrived.drain(..limit.min(self.arrived.len())));
        Ok(())
    }

    /// How many more sends can be queued.
    pub fn room(&self) -> usize {
        SENDS - self.in_flight()
    }

    /// Sends that were queued and whose outcomes have not been collected.
    pub fn in_flight(&self) -> usize {
        SENDS - self.spare_sends.len() + self.outcomes.len()
    }

    /// Queues a frame for its peer, or gives it back if there is no room. `socket` should stay open
    /// until the next [`submit`](Self::submit). The frame returns to the pool once it is sent.
    pub fn queue_send(
        &mut self,
        socket: &UdpSocket,
        pool: &FramePool,
        frame: Frame,
    ) -> Result<(), Frame> {
        self.check_pool(pool);
        let Some(&number) = self.spare_sends.last().filter(|_| self.room() > 0) else {
            return Err(frame);
        };
        let peer = RawAddress::new(pool.peer(&frame));
        let (frame, peer) = self.shared.sends[number].insert((frame, peer));
        let datagram = pool.datagram(frame);
        // Without `MSG_DONTWAIT` a full socket would keep the frame, and send it late.
        let send =
            opcode::Send::new(Fd(socket.as_raw_fd()), datagram.as_ptr(), datagram.len() as u32)
                .dest_addr(std::ptr::from_ref(peer).cast())
                .dest_addr_len(RawAddress::BYTES as libc::socklen_t)
                .flags(libc::MSG_DONTWAIT);
        self.spare_sends.pop();
        // SAFETY: the frame and the address stay in `Shared` until the send completes.
        unsafe { self.push(send.build().user_data(number as u64)) };
        Ok(())
    }

    /// Hands queued requests to the kernel, in order, and takes in completions. Never blocks.
    pub fn submit(&mut self, pool: &mut FramePool) -> io::Result<()> {
        let queued = self.ring.submission().len() as u32;
        // Deferred completions are posted only for a caller that asks for events.
        let flags = EnterFlags::GETEVENTS.bits();
        // SAFETY: no argument is passed, and each request was vouched for when it was pushed.
        let entered = unsafe { self.ring.submitter().enter::<()>(queued, 0, flags, None) };
        self.reap(entered, pool)
    }

    /// Collects the outcomes of the sends that have ended.
    pub fn outcomes(&mut self) -> impl Iterator<Item = io::Result<()>> {
        self.outcomes.drain(..)
    }

    /// Sleeps until a datagram arrives, a send ends, the doorbell rings or `timeout` passes. Clears
    /// the doorbell if it rang.
    pub fn wait(&mut self, pool: &mut FramePool, timeout: Duration) -> io::Result<()> {
        self.keep_receiving(pool);
        if !self.watching_doorbell && !self.doorbell_rang {
            let bell = Fd(self.doorbell.as_fd().as_raw_fd());
            let poll = opcode::PollAdd::new(bell, libc::POLLIN as u32);
            // SAFETY: a poll refers to no memory.
            unsafe { self.push(poll.build().user_data(DOORBELL)) };
            self.watching_doorbell = true;
        }
        if self.arrived.is_empty() && self.outcomes.is_empty() && !self.doorbell_rang {
            let timeout = Timespec::from(timeout.min(LONGEST_SLEEP));
            let arguments = SubmitArgs::new().timespec(&timeout);
            let entered = self.ring.submitter().submit_with_args(1, &arguments);
            self.reap(entered, pool)?;
        } else {
            self.submit(pool)?;
        }
        if std::mem::take(&mut self.doorbell_rang) {
            self.doorbell.clear();
        }
        Ok(())
    }

    /// Tops up the buffers, and renews the receive request if the kernel has ended it.
    fn keep_receiving(&mut self, pool: &mut FramePool) {
        self.check_pool(pool);
        self.shared.buffers.refill(pool, usize::from(BUFFERS) - self.arrived.len());
        if !self.receiving && self.shared.buffers.lent() > 0 {
            let socket = Fd(self.socket.as_raw_fd());
            let receive = opcode::RecvMsgMulti::new(socket, &self.shared.buffers.layout, GROUP);
            // SAFETY: the layout and the buffers are in `Shared`.
            unsafe { self.push(receive.build().user_data(RECEIVE)) };
            self.receiving = true;
        }
    }

    /// # Safety
    /// The request may refer to no memory but what `Shared` keeps for it.
    unsafe fn push(&mut self, request: squeue::Entry) {
        // SAFETY: `Shared` outlives every request.
        let pushed = unsafe { self.ring.submission().push(&request) };
        assert!(pushed.is_ok(), "the submission queue has room for every request at once");
    }

    fn reap(&mut self, entered: io::Result<usize>, pool: &mut FramePool) -> io::Result<()> {
        self.check_pool(pool);
        let mut failure = entered.err().filter(is_fatal);
        for completion in self.ring.completion() {
            let result = usize::try_from(completion.result())
                .map_err(|_| io::Error::from_raw_os_error(-completion.result()));
            match completion.user_data() {
                RECEIVE => {
                    self.receiving = cqueue::more(completion.flags());
                    let written = *result.as_ref().unwrap_or(&0);
                    let id = cqueue::buffer_select(completion.flags());
                    self.arrived
                        .extend(id.and_then(|id| self.shared.buffers.take(id, written, pool)));
                    failure = failure.or(result.err().filter(is_fatal));
                }
                DOORBELL => (self.watching_doorbell, self.doorbell_rang) = (false, true),
                number => {
                    if let Some((frame, _)) = self.shared.sends[number as usize].take() {
                        pool.release(frame);
                        self.spare_sends.push(number as usize);
                        self.outcomes.push(result.map(drop));
                    }
                }
            }
        }
        failure.map_or(Ok(()), Err)
    }

    fn check_pool(&self, pool: &FramePool) {
        assert!(Arc::ptr_eq(pool.memory(), &self.shared.frames), "a ring was given another pool");
    }
}

/// A timeout is none, and neither is a request that the kernel cancelled: it is made again.
fn is_fatal(error: &io::Error) -> bool {
    !is_passing(error) && !matches!(error.raw_os_error(), Some(libc::ETIME | libc::ECANCELED))
}

impl Drop for UdpRing {
    /// Closing a ring ends its requests only some time later, which is too late to free memory.
    fn drop(&mut self) {
        let patience = Timespec::from(Duration::from_secs(1));
        let submitter = self.ring.submitter();
        let cancelled = submitter.register_sync_cancel(Some(patience), CancelBuilder::any());
        if cancelled.is_err_and(|error| error.kind() != io::ErrorKind::NotFound) {
            return;
        }
        // SAFETY: nothing is submitted and no argument is passed. The call lets the cancelled
        // requests finish, so that they let go of the socket now.
        let _ = unsafe { submitter.enter::<()>(0, 0, EnterFlags::GETEVENTS.bits(), None) };
        // SAFETY: every submitted request is cancelled, and nobody can submit or run another, since
        // only this thread may enter the ring. `shared` is not used again.
        unsafe { ManuallyDrop::drop(&mut self.shared) };
    }
}
