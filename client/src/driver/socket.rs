//! The client's UDP socket.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use anyhow::{Context, Result};
use loopmix_base::sockets::{Transport, listen};
use rustix::net::sockopt::{Ipv4PathMtuDiscovery, set_ip_mtu_discover};
use socket2::{Domain, Socket, Type};

/// Without an `address` it is bound to the wildcard, so it keeps working when the host's changes.
pub(crate) fn open(address: Option<SocketAddr>) -> Result<UdpSocket> {
    let socket = match address {
        Some(address) => listen(Transport::Udp, address, UdpSocket::bind)?,
        None => dual_stack()
            .or_else(|_| UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)))
            .context("cannot open a UDP socket")?,
    };
    // A router in front of a tunnel may then fragment a datagram, whether or not ICMP gets back.
    let _ = set_ip_mtu_discover(&socket, Ipv4PathMtuDiscovery::DONT);
    Ok(socket)
}

fn dual_stack() -> std::io::Result<UdpSocket> {
    let socket = Socket::new(Domain::IPV6, Type::DGRAM, None)?;
    socket.set_only_v6(false)?;
    socket.bind(&SocketAddr::from((Ipv6Addr::UNSPECIFIED, 0)).into())?;
    Ok(socket.into())
}
