//! What `ip route get` knows.

use std::io;
use std::net::IpAddr;

use netlink_packet_route::RouteNetlinkMessage::{GetRoute, NewRoute};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteType, RouteVia,
};

use super::{Netlink, family, unexpected_reply};
use crate::{Interface, InterfaceIndex};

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
        let mut question = way_to(destination);
        if let Some(source) = source {
            question.header.source_prefix_length = question.header.destination_prefix_length;
            question.attributes.push(RouteAttribute::Source(source.into()));
        }
        if matches!(destination, IpAddr::V6(ip) if ip.is_unicast_link_local()) {
            question.attributes.push(RouteAttribute::Oif(scope.0));
        }

        let Some(NewRoute(answer)) = self.ask(GetRoute(question), 0)? else {
            return Err(unexpected_reply());
        };
        let mut interface = None;
        let mut gateway = None;
        let mut preferred = None;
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

    /// The interface that has `address`, if one does.
    pub fn interface_with(&mut self, address: IpAddr) -> io::Result<Option<Interface>> {
        // The table's own entry names the interface, where the resulting route would name loopback.
        let mut question = way_to(address);
        question.header.flags = RouteFlags::FibMatch;
        let entry = match self.ask(GetRoute(question), 0) {
            Ok(Some(NewRoute(entry))) if entry.header.kind == RouteType::Local => entry,
            _ => return Ok(None),
        };
        let index = entry.attributes.iter().find_map(|attribute| match attribute {
            RouteAttribute::Oif(index) => Some(InterfaceIndex(*index)),
            _ => None,
        });
        index.filter(|_| !address.is_unspecified()).map_or(Ok(None), |index| self.interface(index))
    }
}

fn way_to(destination: IpAddr) -> RouteMessage {
    let mut question = RouteMessage::default();
    question.header.address_family = family(destination);
    question.header.destination_prefix_length = if destination.is_ipv4() { 32 } else { 128 };
    question.attributes.push(RouteAttribute::Destination(destination.into()));
    question
}

fn ip(address: RouteAddress) -> Option<IpAddr> {
    match address {
        RouteAddress::Inet(ip) => Some(ip.into()),
        RouteAddress::Inet6(ip) => Some(ip.into()),
        _ => None,
    }
}
