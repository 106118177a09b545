//! How frames get in and out. The pipeline is the same over all three backends.

mod choice;
pub(crate) mod memory;
mod mio;
mod sockets;
mod uring;
pub(crate) mod virtual_nic;
mod xdp;

use std::net::{SocketAddr, UdpSocket};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use loopmix_base::sockets::{Transport, listen};
pub use loopmix_os::sizing::frames::BATCH;
use loopmix_os::{
    Doorbell, Frame, FrameArena, FramePool, FrameSize, Interface, ReturnPath, bind_udp_listeners,
    serve_users,
};
use loopmix_xdp_prog::HeaderTemplate;

pub use self::choice::BackendChoice;
pub use self::xdp::{CopyCause, Remedy, XdpDevice, XdpMode};
use super::counters::Counters;
use super::packet_channel::Paging;

/// What a node asks of its backend.
#[derive(Clone, Debug)]
pub struct BackendConfig {
    /// May be a wildcard. The IPv6 wildcard takes both families.
    pub listen: SocketAddr,
    /// `None` leaves it to the backend: one per queue on xdp, else one.
    pub workers: Option<usize>,
    /// The UDP payload lengths that can be valid here.
    pub datagram_bytes: RangeInclusive<usize>,
    /// The smallest that takes those datagrams. In zero-copy mode a NIC may need larger ones.
    pub frame_size: FrameSize,
    /// How many frames a worker may keep. A backend adds what its rings need and two batches, so
    /// that held packets never starve reception.
    pub held_frames: u32,
    /// Whether the node is a provider.
    pub serves_users: bool,
    pub busy_poll: bool,
    pub xdp_mode: XdpMode,
}

impl BackendConfig {
    /// For a test: datagrams of `datagram_bytes`, a few hundred frames, and defaults for the rest.
    #[cfg(any(test, feature = "test-network"))]
    pub fn small(listen: SocketAddr, datagram_bytes: RangeInclusive<usize>) -> Self {
        Self {
            listen,
            workers: None,
            frame_size: FrameSize::for_datagram(*datagram_bytes.end()).expect("they fit a frame"),
            datagram_bytes,
            held_frames: 256,
            serves_users: false,
            busy_poll: false,
            xdp_mode: XdpMode::Auto,
        }
    }

    /// Binds a socket for each of `workers` to the listening address.
    fn bind_listeners(&self, workers: usize) -> Result<Vec<UdpSocket>> {
        listen(Transport::Udp, self.listen, |address| {
            let listeners = bind_udp_listeners(address, workers)?;
            listeners.iter().filter(|_| self.serves_users).try_for_each(serve_users)?;
            Ok(listeners)
        })
    }

    /// The frames of all `workers`, whose backend keeps `ring_frames` of each one's for itself.
    fn frame_arena(&self, size: FrameSize, workers: usize, ring_frames: u32) -> Result<FrameArena> {
        let count = self.held_frames.saturating_add(ring_frames);
        let bytes = size.bytes();
        FrameArena::new(size, workers, count).with_context(|| {
            format!(
                "cannot reserve {count} frames of {bytes} bytes for each of {workers} worker(s); \
                 hold fewer packets"
            )
        })
    }

    /// Datagrams are never fragmented, so a node behind a small MTU could send none.
    fn check_mtu(&self, Interface { name, mtu, .. }: &Interface) -> Result<()> {
        let bytes = *self.datagram_bytes.end();
        let needed = HeaderTemplate::mtu_for(self.listen.ip().to_canonical(), bytes);
        ensure!(
            *mtu >= needed,
            "{name} has an MTU of {mtu}, and datagrams of {bytes} bytes need {needed}; raise it \
             with `ip link set {name} mtu {needed}`"
        );
        Ok(())
    }
}

/// Datagrams for this node that the kernel dropped before a worker saw them.
#[derive(Clone, Copy, Debug, Default)]
pub struct KernelDrops {
    pub ring_full: u64,
    pub wrong_size: u64,
}

/// What is wrong with the interface that a backend is bound to.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LinkHealth {
    /// Why nothing can be sent.
    pub problem: Option<String>,
    /// Trouble that does not stop the node.
    pub warning: Option<String>,
}

/// The part of a backend that a node has once. The control plane keeps it.
pub trait Backend: Send + Sync {
    /// The name that the config uses.
    fn name(&self) -> &'static str;

    /// On xdp, `zero-copy` or `copy`, once the queues are open.
    fn xdp_mode(&self) -> Option<&'static str> {
        None
    }

    /// On xdp, why frames are copied although the config did not ask for that.
    fn copy_cause(&self) -> Option<&CopyCause> {
        None
    }

    /// What the last call of [`maintain`](Self::maintain) found wrong with the interface.
    fn link_health(&self) -> LinkHealth {
        LinkHealth::default()
    }

    fn workers(&self) -> usize;

    /// How the rings around its workers are to be paged in.
    fn paging(&self) -> Paging {
        Paging::UpFront
    }

    /// Opens one worker's queue. Called on that worker's thread, after it is pinned, and for one
    /// worker after another. All queues' pools are of one arena.
    fn open(&self, worker: usize, doorbell: Arc<Doorbell>) -> Result<Box<dyn Queue>>;

    /// The address that it is bound to.
    #[cfg(test)]
    fn address(&self) -> SocketAddr {
        unimplemented!("only a backend with a socket has one")
    }

    /// Does what sending to `next_hops` needs off the hot path. Called when they change, and a few
    /// times a second; it must not block.
    fn maintain(&self, _next_hops: &[SocketAddr]) {}

    /// Totals since the start.
    fn kernel_drops(&self) -> KernelDrops;
}

/// The datagrams of one answer, which are written where the backend wants them.
pub struct Outgoing<'a> {
    pub path: ReturnPath,
    /// At most [`BATCH`].
    pub count: usize,
    pub datagram_bytes: usize,
    /// Fills the next one.
    pub write: &'a mut dyn FnMut(&mut [u8]),
}

/// One worker's way in and out. After [`Backend::open`] it neither allocates nor locks.
///
/// An error from any method is fatal to the node. Trouble with one packet, one neighbour or the
/// link is counted instead.
pub trait Queue {
    fn pool(&mut self) -> &mut FramePool;

    /// Appends the frames that have arrived, up to [`BATCH`], each described with its UDP payload
    /// and source. Counts them as received, along with any that it drops itself.
    fn receive(&mut self, frames: &mut Vec<Frame>, counters: &Counters) -> Result<()>;

    /// How many frames [`send`](Self::send) can take now, at most [`BATCH`].
    fn room(&mut self) -> usize;

    /// Takes all of `frames` and sends each to its peer, from a source port drawn for that packet
    /// from a pool that all workers share. Counts each as forwarded or dropped, now or later.
    fn send(&mut self, frames: &mut Vec<Frame>, counters: &Counters) -> Result<()>;

    /// Whether [`answer`](Self::answer) can take so many datagrams now.
    fn can_answer(&mut self, _count: usize) -> bool {
        true
    }

    /// Sends a user's answer from the listening port. The next [`send`](Self::send) pushes it on.
    /// Counts each datagram as sent or lost, now or later.
    fn answer(&mut self, answer: Outgoing, counters: &Counters);

    /// Those of the frames in flight that are answers.
    fn answers_in_flight(&self) -> usize {
        0
    }

    /// Frames that were given to be sent, and are not yet counted. While there are any, the worker
    /// calls [`receive`](Self::receive) on a timer, which must push them on.
    fn in_flight(&self) -> usize {
        0
    }

    /// Sleeps until a datagram arrives, the doorbell rings or `timeout` passes, to the microsecond.
    /// Clears the doorbell if it rang.
    fn wait(&mut self, timeout: Duration) -> Result<()>;
}
