//! Prompting ARP and neighbour discovery for next hops that the kernel itself never sends to.
//!
//! The kernel resolves and re-checks a neighbour only when it has a packet for it. Ours bypass it,
//! so a stale address would stay in its table for good, and a missing one would never be sought.

use std::io;
use std::net::{IpAddr, SocketAddr, SocketAddrV6};

use loopmix_os::{InterfaceIndex, Netlink};
use socket2::{Domain, Socket, Type};

const DISCARD_PORT: u16 = 9;

/// Holds its sockets from the start, so that they belong to the node's network namespace.
pub(super) struct NeighbourProbe {
    ipv4: Socket,
    /// A host may have no IPv6.
    ipv6: Option<Socket>,
}

impl NeighbourProbe {
    pub(super) fn new() -> io::Result<Self> {
        let open = |domain| Socket::new(domain, Type::DGRAM.nonblocking(), None);
        let ipv4 = open(Domain::IPV4)?;
        ipv4.set_ttl_v4(1)?;
        let ipv6 = open(Domain::IPV6).ok();
        if let Some(socket) = &ipv6 {
            socket.set_unicast_hops_v6(1)?;
        }
        Ok(Self { ipv4, ipv6 })
    }

    /// Starts ARP or neighbour discovery for `neighbour`, without waiting for the outcome.
    pub(super) fn probe(&self, netlink: &mut Netlink, on: InterfaceIndex, neighbour: IpAddr) {
        if netlink.use_neighbour(on, neighbour).is_ok() {
            return;
        }
        // Without CAP_NET_ADMIN, give the kernel a packet: an empty one that goes no further.
        let (socket, address) = match neighbour {
            IpAddr::V4(_) => (Some(&self.ipv4), SocketAddr::new(neighbour, DISCARD_PORT)),
            IpAddr::V6(ip) => {
                (self.ipv6.as_ref(), SocketAddrV6::new(ip, DISCARD_PORT, 0, on.0).into())
            }
        };
        // A failure leaves the entry dormant, so the next round tries again.
        let _ = socket.map(|socket| socket.send_to(&[], &address.into()));
    }
}
