//! Loading the program and putting it on an interface.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use loopmix_os::bpf::{Attachment, CounterMap, Hook, Program, SocketMap};
use loopmix_os::{InterfaceIndex, XdpSocket};

use crate::program::{self, COUNTER_ROWS, Counter, ROW_BYTES};

/// How long a process that has just been killed may take to let go of the interface.
const RELEASE_PATIENCE: Duration = Duration::from_secs(2);

/// The datagrams that a filter takes from the kernel.
#[derive(Clone, Debug)]
pub struct Traffic {
    /// Their destination. `0.0.0.0` is any IPv4 address, and `::` any address of either family.
    pub listen: SocketAddr,
    /// Their possible UDP payload lengths. Others to the same destination are dropped.
    pub datagram_bytes: RangeInclusive<usize>,
}

/// What a filter has dropped since it was loaded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Drops {
    /// Datagrams of an impossible size.
    pub wrong_size: u64,
    /// Datagrams that came in on a queue without a socket.
    pub no_socket: u64,
}

/// Why a filter is not running.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The process lacks a capability.
    #[error("running an XDP program needs root, or CAP_BPF and CAP_NET_ADMIN")]
    NotPermitted,
    /// The interface is taken.
    #[error(
        "the interface already has an XDP program, and can have only one; stop the process that \
         attached it, or remove it with `ip link set dev NAME xdp off`"
    )]
    Occupied,
    /// The kernel refused for another reason.
    #[error("the kernel refused the XDP program, which needs Linux 5.11 or later")]
    Refused(#[source] io::Error),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::PermissionDenied => Self::NotPermitted,
            ErrorKind::ResourceBusy | ErrorKind::AlreadyExists => Self::Occupied,
            _ => Self::Refused(error),
        }
    }
}

/// The loaded program. Dropping it takes it off its interface.
#[derive(Debug)]
pub struct Filter {
    attachment: Option<Attachment>,
    program: Program,
    sockets: SocketMap,
    counters: CounterMap,
}

impl Filter {
    /// Builds and loads the program for an interface with `queues` receive queues.
    pub fn load(traffic: &Traffic, queues: u32) -> Result<Self, Error> {
        let sockets = SocketMap::new("loopmix_sockets", queues)?;
        let counters = CounterMap::new("loopmix_drops", COUNTER_ROWS * ROW_BYTES)?;
        let code = program::emit(traffic, sockets.as_fd(), counters.as_fd());
        Ok(Self { attachment: None, program: Program::load("loopmix", &code)?, sockets, counters })
    }

    /// Starts filtering `interface`, in its driver if possible, and says where.
    pub fn attach(&mut self, interface: InterfaceIndex) -> Result<Hook, Error> {
        let start = Instant::now();
        loop {
            let attached = match self.attach_at(interface, Hook::Native) {
                Err(Error::Refused(_)) => self.attach_at(interface, Hook::Generic),
                other => other,
            };
            if !matches!(attached, Err(Error::Occupied)) || start.elapsed() > RELEASE_PATIENCE {
                return attached;
            }
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    /// Sends the datagrams that arrive on `queue` to `socket`, which must be bound to that queue.
    pub fn serve(&self, queue: u32, socket: &XdpSocket) -> io::Result<()> {
        self.sockets.insert(queue, socket.as_fd())
    }

    /// Reads the counters, which takes no system call and no privilege.
    pub fn drops(&self) -> Drops {
        let total = |counter: Counter| {
            let offsets = (0..COUNTER_ROWS).map(|row| row * ROW_BYTES + counter as u32);
            offsets.map(|offset| self.counters.read(offset as usize)).sum()
        };
        Drops { wrong_size: total(Counter::WrongSize), no_socket: total(Counter::NoSocket) }
    }

    fn attach_at(&mut self, interface: InterfaceIndex, hook: Hook) -> Result<Hook, Error> {
        self.attachment = Some(self.program.attach(interface, hook)?);
        Ok(hook)
    }
}
