//! Turning next hops into ready-made headers, from the kernel's route and neighbour tables.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, Result};
use loopmix_os::{Interface, InterfaceIndex, MacAddress, Netlink, VlanTag};
use loopmix_xdp_prog::HeaderTemplate;

use super::neighbour_probe::NeighbourProbe;
use super::route_error::{RouteError, RouteErrorLog};
use crate::dataplane::backend::BackendConfig;
use crate::dataplane::watch::{Publisher, Subscriber};

/// What workers know of the network.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Routes {
    /// The next hops that can be reached now.
    pub(super) templates: HashMap<IpAddr, HeaderTemplate>,
    pub(super) mac: Option<MacAddress>,
    /// The VLANs of those of our addresses that lead to next hops. A NIC may strip the tag of an arrival.
    pub(super) vlans: HashMap<IpAddr, VlanTag>,
    pub(super) link_down: bool,
    pub(super) interface_removed: bool,
}

pub(super) struct Resolver {
    tables: Tables,
    /// As it was at the last look.
    interface: Interface,
    publisher: Publisher<Routes>,
    published: Routes,
    route_errors: RouteErrorLog,
}

impl Resolver {
    pub(super) fn new(
        netlink: Netlink,
        interface: Interface,
        config: &BackendConfig,
    ) -> Result<Self> {
        let tables = Tables {
            netlink,
            prober: NeighbourProbe::new()
                .context("cannot make a socket to reach neighbours with")?,
            interface: interface.index,
            source: Some(config.listen.ip().to_canonical()).filter(|ip| !ip.is_unspecified()),
            datagram_bytes: *config.datagram_bytes.end(),
        };
        Ok(Self {
            tables,
            interface,
            publisher: Publisher::new(Routes::default()),
            published: Routes::default(),
            route_errors: RouteErrorLog::default(),
        })
    }

    pub(super) fn interface(&self) -> &Interface {
        &self.interface
    }

    pub(super) fn subscribe(&mut self) -> Subscriber<Routes> {
        self.publisher.subscribe()
    }

    /// Reads the tables once, and tells the workers if anything has changed.
    pub(super) fn refresh(&mut self, next_hops: &[SocketAddr]) {
        let next_hops = next_hops.iter().map(|hop| hop.ip().to_canonical()).collect();
        let routes = self.survey(&next_hops);
        self.route_errors.keep_only(&next_hops);
        if routes != self.published {
            self.published = routes.clone();
            self.publisher.publish(routes);
        }
        self.publisher.collect();
    }

    fn survey(&mut self, next_hops: &BTreeSet<IpAddr>) -> Routes {
        self.interface = match self.tables.netlink.interface(self.tables.interface) {
            Ok(Some(ours)) => ours,
            Ok(None) => return Routes { interface_removed: true, ..Routes::default() },
            Err(error) => {
                log::debug!("keeping the last routes, as the interface cannot be read: {error}");
                return self.published.clone();
            }
        };
        if !self.interface.running {
            return Routes { link_down: true, ..Routes::default() };
        }

        let ours = self.interface.clone();
        let mut round =
            Round { ours, others: HashMap::new(), macs: HashMap::new(), vlans: HashMap::new() };
        let mut routes = Routes { mac: self.interface.mac, ..Routes::default() };
        for &hop in next_hops {
            let outcome = self.tables.resolve(hop, &mut round);
            self.route_errors.note(hop, outcome.as_ref().err().cloned());
            routes.templates.extend(outcome.map(|template| (hop, template)));
        }
        Routes { vlans: round.vlans, ..routes }
    }
}

struct Tables {
    netlink: Netlink,
    prober: NeighbourProbe,
    interface: InterfaceIndex,
    /// The listening address, unless that is a wildcard.
    source: Option<IpAddr>,
    datagram_bytes: usize,
}

/// Answers that many next hops share, such as their gateway's address.
struct Round {
    ours: Interface,
    others: HashMap<InterfaceIndex, Interface>,
    macs: HashMap<(InterfaceIndex, IpAddr), Option<MacAddress>>,
    vlans: HashMap<IpAddr, VlanTag>,
}

impl Tables {
    fn resolve(&mut self, hop: IpAddr, round: &mut Round) -> Result<HeaderTemplate, RouteError> {
        let route = self.netlink.route(hop, self.source, self.interface)?;
        if !route.remote {
            return Err(RouteError::NotRemote);
        }
        if route.interface != self.interface && !round.others.contains_key(&route.interface) {
            let other = self.netlink.interface(route.interface)?;
            let other = other.ok_or(io::Error::from(io::ErrorKind::NetworkUnreachable))?;
            round.others.insert(route.interface, other);
        }
        let exit = round.others.get(&route.interface).unwrap_or(&round.ours);
        let tag = tag_for(exit, &round.ours)?;
        let needed = HeaderTemplate::mtu_for(hop, self.datagram_bytes);
        if exit.mtu < needed {
            return Err(RouteError::SmallMtu { name: exit.name.clone(), needed });
        }

        let no_source = || RouteError::NoSource(exit.name.clone());
        let from = exit.mac.zip(route.source).ok_or_else(no_source)?;
        round.vlans.extend(tag.map(|tag| (from.1, tag)));
        let key = (exit.index, route.neighbour);
        let mac = match round.macs.get(&key) {
            Some(&known) => known,
            None => *round.macs.entry(key).or_insert(self.mac_of(exit.index, route.neighbour)?),
        };
        let mac = mac.ok_or(RouteError::Silent(route.neighbour))?;
        HeaderTemplate::new(from, (mac, hop), tag).ok_or_else(no_source)
    }

    fn mac_of(&mut self, on: InterfaceIndex, neighbour: IpAddr) -> io::Result<Option<MacAddress>> {
        let entry = self.netlink.neighbour(on, neighbour)?;
        if !entry.dormant {
            return Ok(entry.mac);
        }
        self.prober.probe(&mut self.netlink, on, neighbour);
        // A close neighbour has answered already, which saves waiting for the next round.
        Ok(self.netlink.neighbour(on, neighbour)?.mac)
    }
}

/// The tag with which a frame sent on `ours` is as good as one sent on `exit`.
fn tag_for(exit: &Interface, ours: &Interface) -> Result<Option<VlanTag>, RouteError> {
    match exit.vlan {
        _ if exit.index == ours.index => Ok(None),
        Some((parent, tag)) if parent == ours.index => Ok(Some(tag)),
        _ => Err(RouteError::OtherInterface { ours: ours.name.clone(), theirs: exit.name.clone() }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn interface(index: u32, vlan: Option<(u32, VlanTag)>) -> Interface {
        Interface {
            index: InterfaceIndex(index),
            name: format!("eth{index}"),
            mac: None,
            mtu: 1500,
            running: true,
            has_xdp: false,
            vlan: vlan.map(|(parent, tag)| (InterfaceIndex(parent), tag)),
        }
    }

    #[test]
    fn only_our_interface_and_its_vlans_are_ways_out() {
        let tag = VlanTag { protocol: 0x8100, id: 7 };
        let ours = interface(1, None);
        assert_eq!(tag_for(&ours, &ours), Ok(None));
        let vlan = interface(2, Some((1, tag)));
        assert_eq!(tag_for(&vlan, &ours), Ok(Some(tag)));
        // Attached to the sub-interface itself, we leave the tagging to the kernel.
        assert_eq!(tag_for(&vlan, &vlan), Ok(None));
        for foreign in [interface(3, None), interface(3, Some((4, tag)))] {
            let complaint = tag_for(&foreign, &ours).unwrap_err().to_string();
            assert!(complaint.contains("leaves by eth3") && complaint.contains("through eth1"));
        }
    }
}
