//! What `ip link show` knows.

use std::io;
use std::os::fd::AsFd;

use netlink_packet_route::RouteNetlinkMessage::{GetLink, NewLink};
use netlink_packet_route::link::{
    InfoData, InfoVlan, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage, LinkXdp,
};

use super::{Netlink, unexpected_reply};
use crate::{Ethtool, Interface, InterfaceIndex, MacAddress, VlanTag};

impl Netlink {
    /// The interface called `name`, if there is one.
    pub fn interface_named(&mut self, name: &str) -> io::Result<Option<Interface>> {
        if name.len() >= libc::IFNAMSIZ || name.contains('\0') {
            return Ok(None);
        }
        let mut question = LinkMessage::default();
        question.attributes.push(LinkAttribute::IfName(name.to_owned()));
        self.link(question)
    }

    /// The interface numbered `index`, if it still exists.
    pub fn interface(&mut self, index: InterfaceIndex) -> io::Result<Option<Interface>> {
        let mut question = LinkMessage::default();
        question.header.index = index.0;
        self.link(question)
    }

    /// The way to the driver of `interface`.
    pub fn ethtool<'a>(&'a self, interface: &'a Interface) -> Ethtool<'a> {
        Ethtool { socket: self.socket.as_fd(), interface: &interface.name }
    }

    fn link(&mut self, question: LinkMessage) -> io::Result<Option<Interface>> {
        match self.ask(GetLink(question), 0) {
            Ok(Some(NewLink(link))) => Ok(Some(describe(link))),
            Ok(_) => Err(unexpected_reply()),
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => Ok(None),
            Err(error) => Err(error),
        }
    }
}

fn describe(link: LinkMessage) -> Interface {
    let ethernet = link.header.link_layer_type == LinkLayerType::Ether;
    let mut name = String::new();
    let mut mac = None;
    let mut mtu = 0;
    let mut has_xdp = false;
    let mut parent = None;
    let mut parent_is_elsewhere = false;
    let mut tag = None;
    for attribute in link.attributes {
        match attribute {
            LinkAttribute::IfName(value) => name = value,
            LinkAttribute::Address(bytes) if ethernet => {
                mac = bytes.try_into().ok().map(MacAddress)
            }
            LinkAttribute::Mtu(bytes) => mtu = bytes as usize,
            LinkAttribute::Link(index) => parent = Some(InterfaceIndex(index)),
            LinkAttribute::Xdp(details) => {
                has_xdp = details.iter().any(|detail| matches!(detail, LinkXdp::ProgId(1..)))
            }
            LinkAttribute::LinkNetNsId(_) => parent_is_elsewhere = true,
            LinkAttribute::LinkInfo(details) => tag = details.iter().find_map(vlan_tag),
            _ => {}
        }
    }
    Interface {
        index: InterfaceIndex(link.header.index),
        name,
        mac,
        mtu,
        running: link.header.flags.contains(LinkFlags::Up | LinkFlags::LowerUp),
        has_xdp,
        vlan: parent.zip(tag).filter(|_| !parent_is_elsewhere),
    }
}

fn vlan_tag(detail: &LinkInfo) -> Option<VlanTag> {
    let LinkInfo::Data(InfoData::Vlan(settings)) = detail else { return None };
    let mut protocol = None;
    let mut id = None;
    for setting in settings {
        match *setting {
            InfoVlan::Protocol(value) => protocol = Some(value.into()),
            InfoVlan::Id(value) => id = Some(value),
            _ => {}
        }
    }
    Some(VlanTag { protocol: protocol?, id: id? })
}

#[cfg(test)]
mod tests {
    use netlink_packet_route::link::VlanProtocol;

    use super::*;

    #[test]
    fn a_vlan_has_a_parent_only_in_its_own_namespace() {
        let settings = vec![InfoVlan::Protocol(VlanProtocol::Ieee8021Q), InfoVlan::Id(7)];
        let mut link = LinkMessage::default();
        link.attributes = vec![
            LinkAttribute::Link(3),
            LinkAttribute::LinkInfo(vec![LinkInfo::Data(InfoData::Vlan(settings))]),
        ];
        let tag = VlanTag { protocol: 0x8100, id: 7 };
        assert_eq!(describe(link.clone()).vlan, Some((InterfaceIndex(3), tag)));
        link.attributes.push(LinkAttribute::LinkNetNsId(0));
        assert_eq!(describe(link).vlan, None);
    }
}
