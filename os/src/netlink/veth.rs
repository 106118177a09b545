//! Wiring two network namespaces together. All of it needs `CAP_NET_ADMIN`.

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsRawFd, BorrowedFd};

use netlink_packet_core::{NLM_F_ACK, NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::RouteNetlinkMessage::{NewAddress, NewLink, NewNeighbour, SetLink};
use netlink_packet_route::address::{AddressAttribute, AddressMessage};
use netlink_packet_route::link::{
    InfoData, InfoKind, InfoVeth, LinkAttribute, LinkFlags, LinkInfo, LinkMessage,
};
use netlink_packet_route::neighbour::{NeighbourAttribute, NeighbourState};

use super::neighbour::entry;
use super::{Netlink, family};
use crate::{InterfaceIndex, MacAddress};

const CREATE: u16 = NLM_F_CREATE | NLM_F_EXCL | NLM_F_ACK;

impl Netlink {
    /// Makes a veth pair with one end here and one in the namespace `peer`, both called `name`.
    pub fn add_veth(
        &mut self,
        name: &str,
        peer: BorrowedFd<'_>,
        queues: u32,
        mtu: u32,
    ) -> io::Result<()> {
        let end = |particular| {
            let mut link = LinkMessage::default();
            link.attributes = vec![
                LinkAttribute::IfName(name.to_owned()),
                LinkAttribute::Mtu(mtu),
                LinkAttribute::NumRxQueues(queues),
                LinkAttribute::NumTxQueues(queues),
                particular,
            ];
            link
        };
        let far = InfoVeth::Peer(end(LinkAttribute::NetNsFd(peer.as_raw_fd())));
        let veth = vec![LinkInfo::Kind(InfoKind::Veth), LinkInfo::Data(InfoData::Veth(far))];
        self.ask(NewLink(end(LinkAttribute::LinkInfo(veth))), CREATE).map(drop)
    }

    /// Gives an interface an address in a subnet of `prefix` bits, and sets it up.
    pub fn bring_up(&mut self, on: InterfaceIndex, address: IpAddr, prefix: u8) -> io::Result<()> {
        let mut request = AddressMessage::default();
        request.header.family = family(address);
        request.header.prefix_len = prefix;
        request.header.index = on.0;
        request.attributes.push(AddressAttribute::Local(address));
        self.ask(NewAddress(request), CREATE)?;

        let mut link = LinkMessage::default();
        link.header.index = on.0;
        link.header.flags = LinkFlags::Up;
        link.header.change_mask = LinkFlags::Up;
        self.ask(SetLink(link), NLM_F_ACK).map(drop)
    }

    /// Adds a permanent entry to the neighbour table.
    pub fn add_neighbour(
        &mut self,
        on: InterfaceIndex,
        address: IpAddr,
        mac: MacAddress,
    ) -> io::Result<()> {
        let mut request = entry(on, address);
        request.header.state = NeighbourState::Permanent;
        request.attributes.push(NeighbourAttribute::LinkLayerAddress(mac.0.to_vec()));
        self.ask(NewNeighbour(request), CREATE).map(drop)
    }
}
