//! What `ip neighbour` knows.

use std::io;
use std::net::IpAddr;

use netlink_packet_core::{NLM_F_ACK, NLM_F_CREATE};
use netlink_packet_route::RouteNetlinkMessage::{GetNeighbour, NewNeighbour};
use netlink_packet_route::neighbour::{
    NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};

use super::{Netlink, family, unexpected_reply};
use crate::{InterfaceIndex, MacAddress};

/// An entry of the ARP or neighbour discovery table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Neighbour {
    /// Where the kernel would send frames now, if anywhere.
    pub mac: Option<MacAddress>,
    /// The entry is missing, failed or stale, and stays so until something uses it.
    pub dormant: bool,
}

impl Netlink {
    /// Reads the entry for `address`.
    pub fn neighbour(&mut self, on: InterfaceIndex, address: IpAddr) -> io::Result<Neighbour> {
        let answer = match self.ask(GetNeighbour(entry(on, address)), 0) {
            Ok(Some(NewNeighbour(answer))) => answer,
            Ok(_) => return Err(unexpected_reply()),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return Ok(Neighbour { mac: None, dormant: true });
            }
            Err(error) => return Err(error),
        };
        // The kernel includes the address only while it holds it to be usable.
        let mac = answer.attributes.into_iter().find_map(|attribute| match attribute {
            NeighbourAttribute::LinkLayerAddress(bytes) => bytes.try_into().ok().map(MacAddress),
            _ => None,
        });
        let dormant = matches!(
            answer.header.state,
            NeighbourState::None | NeighbourState::Stale | NeighbourState::Failed
        );
        Ok(Neighbour { mac, dormant })
    }

    /// Makes the kernel resolve or confirm `address`, as if it had a packet for it. Needs
    /// `CAP_NET_ADMIN`. Only for a dormant entry: a permanent one would stop being permanent.
    pub fn use_neighbour(&mut self, on: InterfaceIndex, address: IpAddr) -> io::Result<()> {
        let mut request = entry(on, address);
        request.header.flags = NeighbourFlags::Use;
        self.ask(NewNeighbour(request), NLM_F_CREATE | NLM_F_ACK).map(drop)
    }
}

pub(super) fn entry(on: InterfaceIndex, address: IpAddr) -> NeighbourMessage {
    let mut entry = NeighbourMessage::default();
    entry.header.family = family(address);
    entry.header.ifindex = on.0;
    entry.attributes.push(NeighbourAttribute::Destination(address.into()));
    entry
}
