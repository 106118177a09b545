//! The sink, which captures the router's output. It only removes the link encryption, and leaves
//! the costly checks until after the run.

use std::io::IoSliceMut;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread::sleep;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};
use loopmix_crypto::Geometry;
use loopmix_protocol::link::{self, Header};
use nix::errno::Errno;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, MultiHeaders, RecvMsg, recvmmsg};
use nix::sys::socket::{getsockopt, setsockopt, sockopt};
use nix::sys::time::TimeSpec;

use super::Link;

const BATCH: usize = 64;
const BUFFER_BYTES: usize = 64 << 20;
/// The sink polls instead of blocking, so that the router spends no CPU time on waking it. Linux
/// timestamps each arrival, so polling adds nothing to the measured lateness.
const POLL_INTERVAL: Duration = Duration::from_micros(200);
/// About how many packets are kept whole.
const SAMPLE: usize = 1024;

pub(crate) struct Sink {
    socket: UdpSocket,
    count: AtomicUsize,
}

impl Sink {
    /// Opens a free port on `address`, in the calling thread's network namespace.
    pub(crate) fn open(address: IpAddr) -> Result<Self> {
        let socket = UdpSocket::bind((address, 0))
            .with_context(|| format!("cannot open the sink's socket on {address}"))?;
        setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES)
            .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &BUFFER_BYTES))
            .and_then(|()| setsockopt(&socket, sockopt::ReceiveTimestampns, &true))
            .context("cannot give the sink's socket a buffer and timestamps")?;
        Ok(Self { socket, count: AtomicUsize::new(0) })
    }

    pub(crate) fn address(&self) -> Result<SocketAddr> {
        Ok(self.socket.local_addr()?)
    }

    /// The receive buffer that the kernel granted. No socket of this process gets a larger one.
    pub(crate) fn buffer_bytes(&self) -> Result<usize> {
        Ok(getsockopt(&self.socket, sockopt::RcvBuf)?)
    }

    /// How many datagrams the current or last run has received.
    pub(crate) fn count(&self) -> usize {
        self.count.load(Relaxed)
    }

    /// Fills `capture` until `finished` says so and the socket is empty.
    pub(crate) fn run(&self, capture: &mut Capture, finished: impl Fn() -> bool) -> Result<()> {
        // One spare byte reveals a datagram that is too long.
        let slot = link::datagram_bytes(capture.geometry) + 1;
        let mut buffer = vec![0; BATCH * slot];
        let mut headers = MultiHeaders::<()>::preallocate(BATCH, Some(nix::cmsg_space!(TimeSpec)));
        loop {
            let is_last_poll = finished();
            let mut slots: Vec<_> = buffer.chunks_mut(slot).map(|s| [IoSliceMut::new(s)]).collect();
            let fd = self.socket.as_raw_fd();
            let flags = MsgFlags::MSG_DONTWAIT;
            let arrivals: Vec<_> = match recvmmsg(fd, &mut headers, &mut slots, flags, None) {
                Ok(messages) => messages.map(|got| (got.bytes, arrival_time(&got))).collect(),
                Err(Errno::EAGAIN | Errno::EINTR) => Vec::new(),
                Err(error) => return Err(error).context("the sink cannot receive"),
            };
            for (datagram, &(bytes, time)) in buffer.chunks_mut(slot).zip(&arrivals) {
                capture.record(&mut datagram[..bytes], time);
            }
            self.count.store(capture.count(), Relaxed);
            if arrivals.len() < BATCH {
                if is_last_poll {
                    return Ok(());
                }
                sleep(POLL_INTERVAL);
            }
        }
    }
}

fn arrival_time(message: &RecvMsg<'_, '_, ()>) -> SystemTime {
    let stamp = message.cmsgs().into_iter().flatten().find_map(|control| match control {
        ControlMessageOwned::ScmTimestampns(stamp) => Some(UNIX_EPOCH + Duration::from(stamp)),
        _ => None,
    });
    stamp.unwrap_or_else(SystemTime::now)
}

/// What the sink saw: the time and Sphinx header of every packet, and a sample of whole ones.
pub(crate) struct Capture {
    link: Link,
    geometry: Geometry,
    expected: usize,
    pub(crate) times: Vec<SystemTime>,
    pub(super) headers: Vec<u8>,
    /// Every `stride`th packet, from the first.
    pub(super) sample: Vec<u8>,
    pub(super) stride: usize,
    /// Datagrams with a wrong size or seal, or beyond the number that were made.
    pub(super) refused: usize,
}

impl Capture {
    /// Makes room for `expected` packets.
    pub(crate) fn new(link: Link, geometry: Geometry, expected: usize) -> Self {
        // Written once, so that the sink takes no page faults under load.
        let mut headers = vec![1; expected * geometry.header_bytes()];
        headers.clear();
        let times = Vec::with_capacity(expected);
        let sample = Vec::with_capacity(SAMPLE * geometry.packet_bytes());
        let stride = expected.div_ceil(SAMPLE).max(1);
        Self { link, geometry, expected, times, headers, sample, stride, refused: 0 }
    }

    pub(crate) fn count(&self) -> usize {
        self.times.len() + self.refused
    }

    pub(super) fn record(&mut self, datagram: &mut [u8], time: SystemTime) {
        let plausible = self.times.len() < self.expected
            && datagram.len() == link::datagram_bytes(self.geometry)
            && Header::parse(datagram, self.link.header.epoch) == Some(self.link.header);
        let Some(Ok(packet)) = plausible.then(|| link::open(&self.link.key, datagram)) else {
            self.refused += 1;
            return;
        };
        if self.times.len().is_multiple_of(self.stride) {
            self.sample.extend_from_slice(packet);
        }
        self.headers.extend_from_slice(&packet[..self.geometry.header_bytes()]);
        self.times.push(time);
    }
}
