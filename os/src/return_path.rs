//! Where a datagram came from, so that an answer can go back the same way.

use std::net::{IpAddr, SocketAddr};

use crate::{MacAddress, VlanTag};

/// The two ends of a datagram that has arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReturnPath {
    /// Its source.
    pub peer: SocketAddr,
    /// Its destination, unless the socket has only one address.
    pub local: Option<IpAddr>,
    /// Known only for a frame that has bypassed the kernel.
    pub previous_hop: Option<PreviousHop>,
}

/// The neighbour that handed a frame to this host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PreviousHop {
    /// Its Ethernet address.
    pub mac: MacAddress,
    /// The frame's tag.
    pub vlan: Option<VlanTag>,
}
