//! What `ip route get` knows.

use std::io;
use std::net::IpAddr;

use netlink_packet_route::RouteNetlinkMessage::{GetRoute, NewRoute};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteMessage, RouteType, RouteVia,
};

use super::{Netlink, family, unexpected_reply};
use crate::InterfaceIndex;

/// How the kernel would send to one destination.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    /// The way out.
    pub interface: InterfaceIndex,
    /// Who gets the frame: the gateway, or the destination itself if it is on the link.
    pub neighbour: IpAddr,
    /// The source address, unless the host has none that fits.
    pub source: Option<IpAddr>,
    /// Whether the destination is a single other host, rather than this one or a group.
    pub remote: bool,
}

impl Netlink {
    /// Looks up `destination` for a socket that is bound to `source`, if that is of the same
    /// family. An IPv6 link-local destination is sought on `scope`.
    pub fn route(
        &mut self,
        destination: IpAddr,
        source: Option<IpAddr>,
        scope: InterfaceIndex,
    ) -> io::Result<Route> {
        let source = source.filter(|source| source.is_ipv4() == destination.is_ipv4());
        let bits = if destination.is_ipv4() { 32 } else { 128 };
        let mut question = RouteMessage::default();
        question.header.address_family = family(destination);
        question.header.destination_prefix_length = bits;
        question.attributes.push(RouteAttribute::Destination(destination.into()));
        if let Some(source) = source {
            question.header.source_prefix_length = bits;
            question.attributes.push(RouteAttribute::Source(source.into()));
        }
        if matches!(destination, IpAddr::V6(ip) if ip.is_unicast_link_local()) {
            question.attributes.push(RouteAttribute::Oif(scope.0));
        }

        let Some(NewRoute(answer)) = self.ask(GetRoute(question), 0)? else {
            return Err(unexpected_reply());
        };
        let (mut interface, mut gateway, mut preferred) = (None, None, None);
        for attribute in answer.attributes {
            match attribute {
                RouteAttribute::Oif(index) => interface = Some(InterfaceIndex(index)),
                RouteAttribute::Gateway(address) => gateway = ip(address),
                RouteAttribute::Via(RouteVia::Inet6(address)) => gateway = Some(address.into()),
                RouteAttribute::PrefSource(address) => preferred = ip(address),
                _ => {}
            }
        }
        Ok(Route {
            interface: interface.ok_or(io::ErrorKind::NetworkUnreachable)?,
            neighbour: gateway.unwrap_or(destination),
            source: source.or(preferred),
            remote: answer.header.kind == RouteType::Unicast,
        })
    }
}

fn ip(address: RouteAddress) -> Option<IpAddr> {
    match address {
        RouteAddress::Inet(ip) => Some(ip.into()),
        RouteAddress::Inet6(ip) => Some(ip.into()),
        _ => None,
    }
}
