//! Setting a socket up, and explaining what the host refuses.

use std::io::{self, ErrorKind::ResourceBusy};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::raw::{Binding, RawSocket};
use super::ring::{Consumer, Producer};
use super::{XdpHandle, XdpSocket};
use crate::{FramePool, InterfaceIndex};

/// The kernel frees a queue in the background, some time after its last socket was closed. A
/// zero-copy driver restarts each queue as it does so, one after another.
const RELEASE_PATIENCE: Duration = Duration::from_secs(30);

/// Where and how to open an [`XdpSocket`].
#[derive(Clone, Copy, Debug)]
pub struct XdpOptions {
    /// The interface.
    pub interface: InterfaceIndex,
    /// Its queue, for both directions.
    pub queue: u32,
    /// How many of the pool's frames to keep ready for arrivals. Zero for a pure sender.
    pub receive_frames: u32,
    /// How many frames may be on their way out at once.
    pub send_frames: u32,
    /// Whether to ask for zero-copy, which can receive only from a program on the native hook.
    /// If the driver refuses, the socket copies, and keeps [the reason](XdpSocket::zero_copy_refusal).
    pub zero_copy: bool,
}

impl XdpSocket {
    /// Whether the kernel has AF_XDP. Without `CAP_NET_RAW`, only its absence can be known.
    pub fn is_supported() -> bool {
        !RawSocket::new().is_err_and(|error| error.raw_os_error() == Some(libc::EAFNOSUPPORT))
    }

    /// Binds a socket that moves the frames of `pool`. It receives what an XDP program redirects.
    pub fn open(pool: FramePool, options: XdpOptions) -> io::Result<Self> {
        Self::open_with(pool, options, None)
    }

    /// The same for another pool of the arena that `first` uses. The arena is pinned only once, and
    /// the new socket takes the mode of the first, whatever `options` asks for.
    ///
    /// # Panics
    /// If the pool belongs to another arena.
    pub fn open_beside(
        first: &XdpHandle,
        pool: FramePool,
        options: XdpOptions,
    ) -> io::Result<Self> {
        assert!(Arc::ptr_eq(pool.memory(), &first.memory), "the sockets have different arenas");
        Self::open_with(pool, options, Some(first))
    }

    fn open_with(
        pool: FramePool,
        options: XdpOptions,
        first: Option<&XdpHandle>,
    ) -> io::Result<Self> {
        let raw = RawSocket::new().map_err(|error| match error.raw_os_error() {
            Some(libc::EAFNOSUPPORT) => explain(
                error,
                "this kernel lacks CONFIG_XDP_SOCKETS, or a sandbox hides AF_XDP; \
                 use the io-uring backend",
            ),
            Some(libc::EPERM) => explain(error, "AF_XDP needs root or CAP_NET_RAW"),
            _ => explain(error, "cannot make an AF_XDP socket"),
        })?;
        if first.is_none() {
            raw.register(&pool).map_err(|error| explain_pinning(error, &pool))?;
        }

        let inward = options.receive_frames.next_power_of_two();
        let outward = options.send_frames.next_power_of_two();
        let mut socket = Self {
            fill: Producer::new(raw.ring(libc::XDP_UMEM_FILL_RING, inward)?),
            arrivals: Consumer::new(raw.ring(libc::XDP_RX_RING, inward)?),
            departures: Producer::new(raw.ring(libc::XDP_TX_RING, outward)?),
            completions: Consumer::new(raw.ring(libc::XDP_UMEM_COMPLETION_RING, outward)?),
            raw: Arc::new(raw),
            memory: Arc::clone(pool.memory()),
            pool,
            fill_deficit: options.receive_frames as usize,
            send_credit: options.send_frames as usize,
            unreported: 0,
            refusals: 0,
            zero_copy: false,
            zero_copy_refusal: None,
            busy_poll: false,
        };
        // A zero-copy driver stocks its own ring from ours as soon as it is bound.
        socket.refill();
        match first {
            Some(first) => socket.bind_beside(first, options)?,
            None => socket.bind(options)?,
        }

        // Copy mode charges each frame to the send buffer until the driver is done with it, and the
        // default holds under a hundred. A smaller buffer than this is slower but still works.
        let bytes = options.send_frames.saturating_mul(socket.pool.frame_size().bytes() as u32);
        let resize = |option| socket.raw.set(libc::SOL_SOCKET, option, bytes);
        let _ = resize(libc::SO_SNDBUFFORCE).or_else(|_| resize(libc::SO_SNDBUF));
        Ok(socket)
    }

    /// Makes [`receive`](Self::receive) run the driver on this thread, `budget` frames at a time,
    /// instead of leaving that to interrupts. Needs `CAP_NET_ADMIN`.
    pub fn poll_busily(&mut self, budget: u32) -> io::Result<()> {
        const MICROSECONDS: u32 = 20;
        self.raw.set(libc::SOL_SOCKET, libc::SO_PREFER_BUSY_POLL, 1u32)?;
        self.raw.set(libc::SOL_SOCKET, libc::SO_BUSY_POLL, MICROSECONDS)?;
        self.raw.set(libc::SOL_SOCKET, libc::SO_BUSY_POLL_BUDGET, budget)?;
        self.busy_poll = true;
        Ok(())
    }

    /// Each mode is asked for by name. Left to choose, the kernel would fall back to copying and
    /// keep the driver's error to itself.
    fn bind(&mut self, options: XdpOptions) -> io::Result<()> {
        if options.zero_copy {
            match bind_when_free(&self.raw, options, Binding::ZeroCopy) {
                Ok(()) => {
                    self.zero_copy = true;
                    return Ok(());
                }
                Err(error) if error.kind() == ResourceBusy => return Err(explain_binding(error)),
                Err(error) => self.zero_copy_refusal = Some(error),
            }
        }
        bind_when_free(&self.raw, options, Binding::Copy).map_err(explain_binding)
    }

    fn bind_beside(&mut self, first: &XdpHandle, options: XdpOptions) -> io::Result<()> {
        self.zero_copy = first.zero_copy;
        bind_when_free(&self.raw, options, Binding::Beside(&first.raw)).map_err(|error| {
            if first.zero_copy && error.kind() != ResourceBusy {
                explain(error, "the driver has zero-copy on only some queues; use fewer, or set `xdp_mode = \"copy\"`")
            } else {
                explain_binding(error)
            }
        })
    }
}

fn bind_when_free(raw: &RawSocket, options: XdpOptions, binding: Binding) -> io::Result<()> {
    let start = Instant::now();
    loop {
        match raw.bind(options.interface, options.queue, binding) {
            Err(error) if error.kind() == ResourceBusy && start.elapsed() < RELEASE_PATIENCE => {
                std::thread::sleep(Duration::from_millis(5));
            }
            outcome => return outcome,
        }
    }
}

fn explain_binding(error: io::Error) -> io::Error {
    let meaning = match error.kind() {
        ResourceBusy => "another AF_XDP socket has the queue; stop its process",
        _ => {
            "the driver refuses an AF_XDP socket; `loopmix doctor` checks the interface, and the \
             io-uring backend needs nothing of it"
        }
    };
    explain(error, meaning)
}

fn explain_pinning(error: io::Error, pool: &FramePool) -> io::Error {
    let mebibytes = pool.arena_bytes().div_ceil(1 << 20);
    let remedy = match error.raw_os_error() {
        Some(libc::ENOBUFS) => {
            "grant CAP_IPC_LOCK, or raise the memlock limit (`ulimit -l`, or LimitMEMLOCK= in a \
             systemd unit) to cover all workers"
        }
        _ => "free some memory, or hold fewer packets",
    };
    explain(error, &format!("cannot lock {mebibytes} MiB of frames in memory; {remedy}"))
}

fn explain(error: io::Error, meaning: &str) -> io::Error {
    io::Error::new(error.kind(), format!("{meaning}: {error}"))
}
