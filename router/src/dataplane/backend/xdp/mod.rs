//! The AF_XDP backend: a socket and a worker for each receive queue of one interface.

mod nudge;
mod queue;
mod requirements;
mod resolver;
#[cfg(test)]
mod tests;
mod trouble;

use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};

use anyhow::{Context, Result, bail};
use loopmix_daemon::{Transport, listen};
use loopmix_os::bpf::Hook;
use loopmix_os::{
    Doorbell, FramePool, Interface, Netlink, XdpLosses, XdpOptions, XdpSocket, bind_udp_sender,
};
use loopmix_xdp_prog::{Filter, Traffic};

use self::queue::XdpQueue;
use self::resolver::Resolver;
use super::{BATCH, Backend, KernelDrops, Plan, Queue};

/// Enough to stock a driver's own ring, and to ride out some milliseconds without the CPU.
const RECEIVE_FRAMES: u32 = 2048;
const SEND_FRAMES: u32 = 1024;
/// What a worker has beside the frames that it may hold.
pub(crate) const RING_FRAMES: u32 = RECEIVE_FRAMES + SEND_FRAMES + 2 * BATCH as u32;

pub(crate) struct XdpBackend {
    plan: Plan,
    interface: Interface,
    filter: Filter,
    hook: Hook,
    /// Keeps the port from other programs, whose datagrams the filter would take.
    reservation: UdpSocket,
    resolver: Mutex<Resolver>,
    opened: Box<[OnceLock<Opened>]>,
}

/// What the control plane knows of a worker's socket.
struct Opened {
    zero_copy: bool,
    losses: XdpLosses,
}

impl XdpBackend {
    /// Attaches the filter to `interface`, in the calling thread's network namespace.
    pub(crate) fn new(plan: &Plan, interface: &str) -> Result<Self> {
        let mut netlink = Netlink::new().context("cannot open a netlink socket")?;
        let (interface, queues) = requirements::check(&mut netlink, plan, interface)?;
        let name = &interface.name;

        // What the filter leaves to the kernel, such as fragments, ends at this socket.
        let reservation = listen(Transport::Udp, plan.listen, bind_udp_sender)?;
        let listen = reservation.local_addr()?;
        let traffic = Traffic { listen, datagram_bytes: plan.datagram_bytes.clone() };
        let (filter, hook) = Filter::load(&traffic, queues)
            .and_then(|mut filter| filter.attach(interface.index).map(|hook| (filter, hook)))
            .with_context(|| format!("cannot use XDP on {name}"))?;
        match hook {
            Hook::Native => log::info!("the XDP program runs on {name} in native mode"),
            Hook::Generic => log::warn!(
                "the XDP program runs on {name} in generic mode, which is slower: the driver has no \
                 native XDP, or none at an MTU of {}",
                interface.mtu
            ),
        }

        Ok(Self {
            resolver: Mutex::new(Resolver::new(netlink, interface.index, plan)?),
            plan: plan.clone(),
            interface,
            filter,
            hook,
            reservation,
            opened: (0..queues).map(|_| OnceLock::new()).collect(),
        })
    }

    fn open_socket(&self, queue: u32) -> Result<XdpSocket> {
        let frames = self.plan.held_frames.saturating_add(RING_FRAMES);
        let pool = FramePool::new(self.plan.frame_size, frames)
            .with_context(|| format!("no memory for {frames} frames; hold fewer packets"))?;
        let options = XdpOptions {
            interface: self.interface.index,
            queue,
            receive_frames: RECEIVE_FRAMES,
            send_frames: SEND_FRAMES,
            zero_copy: self.hook == Hook::Native,
        };
        let mut socket = XdpSocket::open(pool, options)?;
        if self.plan.busy_poll
            && let Err(error) = socket.poll_busily(BATCH as u32)
        {
            log::warn!("queue {queue} stays on interrupts, for want of CAP_NET_ADMIN: {error}");
        }
        self.filter.serve(queue, &socket).context("cannot give the socket to the XDP program")?;
        Ok(socket)
    }

    fn resolver(&self) -> MutexGuard<'_, Resolver> {
        // Each round starts afresh from the kernel's tables, so a broken-off one does no harm.
        loopmix_daemon::lock(&self.resolver)
    }
}

impl Backend for XdpBackend {
    fn name(&self) -> &'static str {
        "xdp"
    }

    fn xdp_mode(&self) -> Option<&'static str> {
        let mut opened = self.opened.iter().filter_map(OnceLock::get).peekable();
        opened.peek()?;
        Some(mode_name(opened.all(|socket| socket.zero_copy)))
    }

    fn workers(&self) -> usize {
        self.opened.len()
    }

    fn open(&self, worker: usize, doorbell: Arc<Doorbell>) -> Result<Box<dyn Queue>> {
        let place = format!("queue {worker} of {}", self.interface.name);
        let Some(slot) = self.opened.get(worker).filter(|slot| slot.get().is_none()) else {
            bail!("{place} does not exist, or has a worker already");
        };
        let socket =
            self.open_socket(worker as u32).with_context(|| format!("cannot open {place}"))?;
        let zero_copy = socket.is_zero_copy();
        slot.get_or_init(|| Opened { zero_copy, losses: socket.losses() });
        log::info!("{place} is open in {} mode", mode_name(zero_copy));
        Ok(Box::new(XdpQueue::new(socket, self.resolver().subscribe(), doorbell)))
    }

    fn listening_socket(&self) -> Result<UdpSocket> {
        self.reservation.try_clone().context("cannot share the listening socket")
    }

    fn maintain(&self, next_hops: &[SocketAddr]) {
        self.resolver().refresh(next_hops);
    }

    fn kernel_drops(&self) -> KernelDrops {
        let filtered = self.filter.drops();
        let opened = self.opened.iter().filter_map(OnceLock::get);
        let lost: u64 = opened.filter_map(|socket| socket.losses.total().ok()).sum();
        KernelDrops { ring_full: lost + filtered.no_socket, wrong_size: filtered.wrong_size }
    }
}

fn mode_name(zero_copy: bool) -> &'static str {
    if zero_copy { "zero-copy" } else { "copy" }
}
