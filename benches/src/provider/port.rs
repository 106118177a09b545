//! The sockets of the load.

use std::net::{IpAddr, SocketAddr, UdpSocket};

use anyhow::{Context, Result};
use loopmix_os::{Frame, FramePool, FrameSize, Mmsg};
use nix::sys::socket::{setsockopt, sockopt};

use super::pulls::Pulls;

const BUFFER_BYTES: usize = 16 << 20;
const BATCH: usize = 64;

pub(super) struct Port {
    pub(super) socket: UdpSocket,
    pub(super) pulls: Pulls,
}

impl Port {
    /// Opens it in the calling thread's network namespace.
    pub(super) fn open(address: IpAddr) -> Result<Self> {
        let socket = UdpSocket::bind((address, 0)).context("cannot open the users' sockets")?;
        setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES)
            .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &BUFFER_BYTES))?;
        Ok(Self { socket, pulls: Pulls::default() })
    }

    pub(super) fn send(&self, datagram: &[u8], provider: SocketAddr) -> Result<()> {
        self.socket.send_to(datagram, provider).map(drop).context("cannot send to the provider")
    }
}

/// The buffers that one thread receives into.
pub(super) struct Receiver {
    mmsg: Mmsg,
    pool: FramePool,
    frames: Vec<Frame>,
}

impl Receiver {
    pub(super) fn new() -> Result<Self> {
        let pool = FramePool::new(FrameSize::LARGEST, BATCH as u32)?;
        Ok(Self { mmsg: Mmsg::new(BATCH), pool, frames: Vec::new() })
    }

    /// Gives `each` the datagrams that wait at `socket`.
    pub(super) fn drain(
        &mut self,
        socket: &UdpSocket,
        mut each: impl FnMut(&mut [u8]),
    ) -> Result<()> {
        let Self { mmsg, pool, frames } = self;
        loop {
            let count = mmsg.receive(socket, pool, frames).context("cannot receive")?;
            for mut frame in frames.drain(..) {
                each(pool.datagram(&mut frame));
                pool.release(frame);
            }
            if count < BATCH {
                return Ok(());
            }
        }
    }
}
