//! Questions to the kernel's link, route and neighbour tables.

mod link;
mod neighbour;
mod route;
mod veth;
mod xdp_support;

use std::io;
use std::net::IpAddr;

pub use neighbour::Neighbour;
use netlink_packet_core::{
    NLM_F_REQUEST, NetlinkDeserializable, NetlinkHeader, NetlinkMessage, NetlinkPayload,
    NetlinkSerializable,
};
use netlink_packet_route::AddressFamily;
use netlink_sys::protocols::NETLINK_ROUTE;
use netlink_sys::{Socket, SocketAddr};
pub use route::Route;
pub use xdp_support::XdpSupport;

/// The tables of the network namespace in which this was made, from whichever thread it is used.
///
/// The kernel answers while it takes the question, so no method waits for a reply.
#[derive(Debug)]
pub struct Netlink {
    socket: Socket,
    sequence: u32,
}

impl Netlink {
    /// Connects to the kernel. Needs no privilege.
    pub fn new() -> io::Result<Self> {
        Self::over(NETLINK_ROUTE)
    }

    fn over(protocol: isize) -> io::Result<Self> {
        let socket = Socket::new(protocol)?;
        socket.connect(&SocketAddr::new(0, 0))?;
        socket.set_non_blocking(true)?;
        Ok(Self { socket, sequence: 0 })
    }

    /// Returns the one reply to `question`, or `None` for a bare acknowledgement.
    fn ask<M>(&mut self, question: M, flags: u16) -> io::Result<Option<M>>
    where
        M: NetlinkSerializable + NetlinkDeserializable,
    {
        self.sequence = self.sequence.wrapping_add(1);
        let mut request =
            NetlinkMessage::new(NetlinkHeader::default(), NetlinkPayload::InnerMessage(question));
        request.header.flags = NLM_F_REQUEST | flags;
        request.header.sequence_number = self.sequence;
        request.finalize();
        let mut bytes = vec![0; request.buffer_len()];
        request.serialize(&mut bytes);
        self.socket.send(&bytes, 0)?;
        loop {
            let (bytes, _) = self.socket.recv_from_full()?;
            let reply = NetlinkMessage::deserialize(&bytes).map_err(io::Error::other)?;
            match reply.payload {
                // Left over from a question that failed half way.
                _ if reply.header.sequence_number != self.sequence => {}
                NetlinkPayload::InnerMessage(answer) => return Ok(Some(answer)),
                NetlinkPayload::Error(error) if error.code.is_some() => return Err(error.to_io()),
                _ => return Ok(None),
            }
        }
    }
}

fn family(address: IpAddr) -> AddressFamily {
    if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 }
}

fn unexpected_reply() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "the kernel's netlink reply is of the wrong kind")
}
