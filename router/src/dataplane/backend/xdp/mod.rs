//! The AF_XDP backend: a socket and a worker for each receive queue of one interface.

mod kernel_path;
mod mode;
mod neighbour_probe;
mod queue;
mod requirements;
mod route_error;
mod route_resolver;
mod submitted;
#[cfg(test)]
mod tests;

use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};

use anyhow::{Context, Result, bail, ensure};
use loopmix_base::sockets::{Transport, listen};
use loopmix_os::bpf::Hook;
use loopmix_os::sizing::frames;
use loopmix_os::{
    Doorbell, FrameArena, FrameSize, Interface, Netlink, XdpHandle, XdpOptions, XdpSocket,
    bind_udp_sender,
};
use loopmix_xdp_prog::{Error as FilterError, Filter, Traffic};

use self::kernel_path::KernelPath;
pub use self::mode::{CopyCause, Remedy, XdpDevice, XdpMode};
use self::queue::XdpQueue;
use self::route_resolver::Resolver;
use super::{BATCH, Backend, BackendConfig, KernelDrops, LinkHealth, Queue};

pub(crate) struct XdpBackend {
    config: BackendConfig,
    interface: Interface,
    device: XdpDevice,
    filter: Filter,
    /// The frames with which to ask for zero-copy, unless that is ruled out.
    zero_copy_frames: Option<FrameSize>,
    copy_cause: OnceLock<CopyCause>,
    /// They keep the port from other programs, whose datagrams the filter would take. A provider has
    /// one for each worker.
    sockets: Vec<UdpSocket>,
    resolver: Mutex<Resolver>,
    arena: FrameArena,
    opened: Box<[OnceLock<XdpHandle>]>,
}

impl XdpBackend {
    /// Attaches the filter to `interface`, in the calling thread's network namespace.
    pub(crate) fn new(config: &BackendConfig, interface: &str) -> Result<Self> {
        let mut netlink = Netlink::new().context("cannot open a netlink socket")?;
        let (interface, device) = requirements::check(&mut netlink, config, interface)?;
        let name = &interface.name;
        let safe_frames = device.zero_copy_frame_size(*config.datagram_bytes.end());
        // Attaching resets many NICs, so a start that is bound to fail ends before that.
        if let Err(cause) = &safe_frames {
            check_copying_allowed(config, cause)?;
        }

        // What the filter leaves to the kernel, such as fragments, ends at these sockets.
        let workers = device.queues.receive as usize;
        let sockets = match config.serves_users {
            true => config.bind_listeners(workers)?,
            false => vec![listen(Transport::Udp, config.listen, bind_udp_sender)?],
        };
        let listen = sockets[0].local_addr()?;
        let traffic = Traffic { listen, datagram_bytes: config.datagram_bytes.clone() };
        let unusable = || format!("cannot use XDP on {name}");
        let mut filter = Filter::load(&traffic, device.queues.receive).with_context(unusable)?;
        let not_native =
            attach(&mut filter, &netlink, &interface, &device).with_context(unusable)?;
        match &not_native {
            None => log::info!("the XDP program runs on {name} in native mode"),
            Some(cause) => {
                log::warn!(
                    "the XDP program runs on {name} in generic mode, which is slower: {cause}"
                )
            }
        }

        let copy_cause = safe_frames.clone().err().or(not_native);
        let asks_for_zero_copy = config.xdp_mode != XdpMode::Copy && copy_cause.is_none();
        let zero_copy_frames = safe_frames.ok().filter(|_| asks_for_zero_copy);
        let frame_size = zero_copy_frames.unwrap_or(config.frame_size);
        let backend = Self {
            arena: config.frame_arena(frame_size, workers, frames::FOR_RINGS)?,
            resolver: Mutex::new(Resolver::new(netlink, interface.clone(), config)?),
            opened: (0..workers).map(|_| OnceLock::new()).collect(),
            config: config.clone(),
            zero_copy_frames,
            copy_cause: OnceLock::new(),
            interface,
            device,
            filter,
            sockets,
        };
        copy_cause.map(|cause| backend.fall_back_to_copying(cause)).transpose()?;
        Ok(backend)
    }

    /// Fails if the config requires zero-copy. Otherwise it warns, once.
    fn fall_back_to_copying(&self, cause: CopyCause) -> Result<()> {
        check_copying_allowed(&self.config, &cause)?;
        if self.config.xdp_mode == XdpMode::Auto && self.copy_cause.set(cause.clone()).is_ok() {
            log::warn!("{} runs in copy mode, which is slower: {cause}", self.interface.name);
        }
        Ok(())
    }

    fn open_socket(&self, queue: u32) -> Result<XdpSocket> {
        let pool = self.arena.claim_pool()?;
        let options = XdpOptions {
            interface: self.interface.index,
            queue,
            receive_frames: frames::RECEIVE_RING,
            send_frames: frames::SEND_RING,
            zero_copy: self.zero_copy_frames.is_some(),
        };
        let mut socket = match self.first_socket() {
            Some(first) => XdpSocket::open_beside(first, pool, options)?,
            None => XdpSocket::open(pool, options)?,
        };
        if let Some(error) = socket.zero_copy_refusal() {
            self.fall_back_to_copying(self.device.refused_frames(error))?;
        }
        if self.config.busy_poll
            && let Err(error) = socket.poll_busily(BATCH as u32)
        {
            log::warn!("queue {queue} stays on interrupts, for want of CAP_NET_ADMIN: {error}");
        }
        self.filter.serve(queue, &socket).context("cannot give the socket to the XDP program")?;
        Ok(socket)
    }

    /// All later sockets share its memory and its mode.
    fn first_socket(&self) -> Option<&XdpHandle> {
        self.opened.iter().find_map(OnceLock::get)
    }

    fn resolver(&self) -> MutexGuard<'_, Resolver> {
        // Each round starts afresh from the kernel's tables, so a broken-off one does no harm.
        loopmix_base::threads::lock(&self.resolver)
    }
}

impl Backend for XdpBackend {
    fn name(&self) -> &'static str {
        "xdp"
    }

    fn xdp_mode(&self) -> Option<&'static str> {
        self.first_socket().map(|socket| mode_name(socket.is_zero_copy()))
    }

    fn copy_cause(&self) -> Option<&CopyCause> {
        self.copy_cause.get()
    }

    fn link_health(&self) -> LinkHealth {
        let is_zero_copy = self.first_socket().is_some_and(XdpHandle::is_zero_copy);
        let in_use = self.zero_copy_frames.filter(|_| is_zero_copy);
        link_health(self.resolver().interface(), in_use.map(|size| self.device.most_mtu(size)))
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
        slot.get_or_init(|| socket.handle());
        log::info!("{place} is open in {} mode", mode_name(zero_copy));
        let listener = self.sockets.get(worker).filter(|_| self.config.serves_users);
        let kernel_path = listener.map(|it| KernelPath::new(it, &self.config)).transpose()?;
        Ok(Box::new(XdpQueue::new(socket, kernel_path, self.resolver().subscribe(), doorbell)))
    }

    fn maintain(&self, next_hops: &[SocketAddr]) {
        self.resolver().refresh(next_hops);
    }

    fn kernel_drops(&self) -> KernelDrops {
        let filtered = self.filter.drops();
        let opened = self.opened.iter().filter_map(OnceLock::get);
        let lost: u64 = opened.filter_map(|socket| socket.losses().ok()).sum();
        KernelDrops { ring_full: lost + filtered.no_socket, wrong_size: filtered.wrong_size }
    }
}

/// Attaches in the driver if that works, and otherwise in the network stack. In the second case it
/// returns the cause.
fn attach(
    filter: &mut Filter,
    netlink: &Netlink,
    interface: &Interface,
    device: &XdpDevice,
) -> Result<Option<CopyCause>> {
    let cause = match filter.attach(interface.index, Hook::Native) {
        Ok(()) => {
            let queues = netlink.ethtool(interface).queue_counts()?.receive;
            match queues.saturating_sub(device.queues.receive) {
                0 => return Ok(None),
                added => device.added_queues(added),
            }
        }
        Err(FilterError::Refused(error)) => device.refused_program(&error),
        Err(error) => return Err(error.into()),
    };
    filter.attach(interface.index, Hook::Generic)?;
    Ok(Some(cause))
}

fn check_copying_allowed(config: &BackendConfig, cause: &CopyCause) -> Result<()> {
    ensure!(config.xdp_mode != XdpMode::ZeroCopy, "`xdp_mode` requires zero-copy, but {cause}");
    Ok(())
}

/// `most_mtu` is the limit of the frames that the NIC receives into, in zero-copy mode.
fn link_health(
    Interface { name, mtu, running, .. }: &Interface,
    most_mtu: Option<usize>,
) -> LinkHealth {
    let outgrown = |most| {
        format!(
            "the MTU of {name} was raised to {mtu}, and this host loses packets longer than {most} \
             until the node restarts"
        )
    };
    LinkHealth {
        problem: (!running).then(|| format!("{name} is down, or has no carrier")),
        warning: most_mtu.filter(|most| mtu > most).map(outgrown),
    }
}

fn mode_name(zero_copy: bool) -> &'static str {
    if zero_copy { "zero-copy" } else { "copy" }
}
