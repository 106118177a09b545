//! Socket addresses as the kernel reads and writes them.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

/// A `sockaddr_in` or `sockaddr_in6`: a fifth the size of a `sockaddr_storage`.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C, align(4))]
pub(crate) struct RawAddress([u8; Self::BYTES]);

impl RawAddress {
    /// The kernel takes this length for an IPv4 address too.
    pub(crate) const BYTES: usize = size_of::<libc::sockaddr_in6>();

    pub(crate) fn new(address: SocketAddr) -> Self {
        let mut bytes = [0; Self::BYTES];
        let family = if address.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 };
        bytes[..2].copy_from_slice(&(family as libc::sa_family_t).to_ne_bytes());
        bytes[2..4].copy_from_slice(&address.port().to_be_bytes());
        match address.ip() {
            IpAddr::V4(ip) => bytes[4..8].copy_from_slice(&ip.octets()),
            IpAddr::V6(ip) => bytes[8..24].copy_from_slice(&ip.octets()),
        }
        Self(bytes)
    }

    /// Takes the address at the start of `bytes`, or none if they are too few.
    pub(crate) fn read(bytes: &[u8]) -> Self {
        Self(bytes.first_chunk().copied().unwrap_or_default())
    }

    pub(crate) fn get(&self) -> SocketAddr {
        let [family_0, family_1, port_0, port_1, a, b, c, d, ipv6 @ .., _, _, _, _] = self.0;
        let ip = match libc::sa_family_t::from_ne_bytes([family_0, family_1]).into() {
            libc::AF_INET6 => IpAddr::from(ipv6),
            _ => Ipv4Addr::new(a, b, c, d).into(),
        };
        SocketAddr::new(ip, u16::from_be_bytes([port_0, port_1]))
    }
}
