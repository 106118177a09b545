//! The network between the router and the load: a veth pair, or the host's own network.

mod namespace;

use std::net::{IpAddr, Ipv4Addr, UdpSocket};
use std::os::fd::AsFd;
use std::time::Duration;

use anyhow::{Context, Result};
use loopmix_os::{Interface, MacAddress, Netlink};

use self::namespace::Namespace;
use crate::wait::wait_until;

/// The name of each end of the veth pair, in its own namespace.
const INTERFACE: &str = "bench0";
const IP_AND_UDP_BYTES: usize = 28;
const ETHERNET_MTU: usize = 1500;
/// Above this MTU veth has only generic XDP.
const NATIVE_XDP_MTU: usize = 3506;

#[derive(Clone, Copy)]
pub(crate) enum Side {
    Router = 1,
    /// Generator and sink.
    Load = 2,
}

pub(crate) enum Wire {
    /// The network that this host has: loopback, or the route to another host.
    Direct,
    Veth {
        router: Namespace,
        load: Namespace,
    },
}

impl Wire {
    /// Two new namespaces, joined by a veth pair with `queues` queues.
    pub(crate) fn veth(queues: usize, datagram_bytes: usize) -> Result<Self> {
        let router = Namespace::create()?;
        let load = Namespace::create()?;
        let mtu = ETHERNET_MTU.max(datagram_bytes + IP_AND_UDP_BYTES);
        router.enter(|| {
            let added =
                Netlink::new()?.add_veth(INTERFACE, load.as_fd(), queues as u32, mtu as u32);
            added.context("cannot make a veth pair; the kernel needs the veth module")
        })?;
        let wire = Self::Veth { router, load };
        let at_router = wire.bring_up(Side::Router)?;
        let at_load = wire.bring_up(Side::Load)?;
        wire.add_neighbour(Side::Router, Side::Load, at_load)?;
        wire.add_neighbour(Side::Load, Side::Router, at_router)?;
        Ok(wire)
    }

    /// The router's interface, if xdp can use it.
    pub(crate) fn interface(&self) -> Option<&'static str> {
        matches!(self, Self::Veth { .. }).then_some(INTERFACE)
    }

    /// Generic XDP sees a local sender's burst before Linux has segmented it into datagrams.
    pub(crate) fn merges_bursts(&self, datagram_bytes: usize) -> bool {
        self.interface().is_some() && datagram_bytes + IP_AND_UDP_BYTES > NATIVE_XDP_MTU
    }

    pub(crate) fn address(&self, side: Side) -> IpAddr {
        match self {
            Self::Direct => Ipv4Addr::LOCALHOST.into(),
            // RFC 2544 sets this range aside for benchmarks.
            Self::Veth { .. } => Ipv4Addr::new(198, 18, 0, side as u8).into(),
        }
    }

    /// Runs `work` so that its sockets and threads are on `side`.
    pub(crate) fn on<T: Send>(
        &self,
        side: Side,
        work: impl FnOnce() -> Result<T> + Send,
    ) -> Result<T> {
        match (self, side) {
            (Self::Direct, _) => work(),
            (Self::Veth { router, .. }, Side::Router) => router.enter(work),
            (Self::Veth { load, .. }, Side::Load) => load.enter(work),
        }
    }

    /// A free port for the router. Hold it until that starts, so that no other socket takes it.
    pub(crate) fn free_port(&self) -> Result<UdpSocket> {
        self.on(Side::Router, || {
            UdpSocket::bind((self.address(Side::Router), 0)).context("cannot find a free UDP port")
        })
    }

    fn bring_up(&self, side: Side) -> Result<MacAddress> {
        let mut netlink = self.on(side, || Ok(Netlink::new()?))?;
        let end = find_end(&mut netlink)?;
        netlink.bring_up(end.index, self.address(side), 24).context("cannot bring up the veth")?;
        end.mac.context("the veth has no Ethernet address")
    }

    /// Tells `side` its peer's Ethernet address, so that no packet waits for ARP.
    fn add_neighbour(&self, side: Side, peer: Side, mac: MacAddress) -> Result<()> {
        let mut netlink = self.on(side, || Ok(Netlink::new()?))?;
        let has_carrier = || Ok(find_end(&mut netlink)?.running);
        wait_until("the veth pair to come up", Duration::from_secs(30), has_carrier)?;
        let index = find_end(&mut netlink)?.index;
        netlink.add_neighbour(index, self.address(peer), mac).context("cannot add an ARP entry")
    }
}

fn find_end(netlink: &mut Netlink) -> Result<Interface> {
    netlink.interface_named(INTERFACE)?.context("the veth pair has disappeared")
}
