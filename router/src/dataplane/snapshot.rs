//! Everything that a worker knows about the network. It is replaced whole, never changed.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use loopmix_crypto::{LinkKey, LinkSecret, SecretKey};
use loopmix_protocol::link::{self, Header, Kind, SenderId};
use loopmix_protocol::{Epoch, Node, NodeId, Topology};

use super::fair_queue::Flow;
use super::recent_datagrams::RecentDatagrams;
use super::replay::ReplayFilter;

/// What the workers are to do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Mode {
    #[default]
    Forwarding,
    /// Let nothing out but the node's own loops.
    Halted,
    /// Take nothing new, send what is held when it is due unless `halted`, then exit.
    Draining { halted: bool },
    /// Exit now.
    Stopped,
}

impl Mode {
    pub(crate) fn is_halted(self) -> bool {
        matches!(self, Self::Halted | Self::Draining { halted: true })
    }
}

#[derive(Clone, Default)]
pub(crate) struct Snapshot {
    pub(crate) mode: Mode,
    pub(crate) epochs: Vec<Arc<LiveEpoch>>,
}

impl Snapshot {
    pub(crate) fn epoch(&self, epoch: Epoch) -> Option<&LiveEpoch> {
        self.epochs.iter().map(Arc::as_ref).find(|live| live.topology.epoch() == epoch)
    }

    /// The shortest of the live epochs' mean delays.
    pub(crate) fn mean_delay(&self) -> Duration {
        let means = self.epochs.iter().map(|live| live.topology.parameters().mean_delay);
        means.min().unwrap_or_default()
    }
}

/// A node's secret keys for one epoch.
pub(crate) struct EpochSecrets {
    pub(crate) sphinx: SecretKey,
    pub(crate) link: SecretKey,
}

/// One epoch's keys together with their filter, so that neither can be used without the other.
pub(crate) struct LiveEpoch {
    pub(crate) topology: Arc<Topology>,
    pub(crate) us: Node,
    pub(crate) secrets: EpochSecrets,
    pub(crate) filter: ReplayFilter,
    pub(crate) recent: RecentDatagrams,
    /// The header of every datagram that we seal.
    pub(crate) header: Header,
    /// Sorted, like `next_hops`, since a topology lists each layer by identity.
    senders: Vec<(SenderId, LinkKey)>,
    next_hops: Vec<NextHop>,
}

pub(crate) struct NextHop {
    id: NodeId,
    pub(crate) address: SocketAddr,
    pub(crate) key: LinkKey,
}

impl LiveEpoch {
    /// Derives link keys for the two neighbouring layers, and for nobody else.
    pub(crate) fn new(
        topology: &Arc<Topology>,
        us: &Node,
        secrets: EpochSecrets,
        filter: ReplayFilter,
    ) -> Result<Self> {
        let epoch = topology.epoch();
        let agree = |peer: &Node| LinkSecret::agree(&secrets.link, &peer.keys.link);
        let mut senders = Vec::new();
        for peer in topology.senders_to(us) {
            let key = link::node_key(&agree(peer)?, epoch, &peer.id, &us.id);
            senders.push((SenderId::of(&peer.id), key));
        }
        let mut next_hops = Vec::new();
        for peer in topology.next_hops_of(us) {
            let key = link::node_key(&agree(peer)?, epoch, &us.id, &peer.id);
            next_hops.push(NextHop { id: peer.id, address: peer.address, key });
        }
        Ok(Self {
            topology: Arc::clone(topology),
            us: us.clone(),
            secrets,
            recent: RecentDatagrams::new(filter.capacity())?,
            filter,
            header: Header::new(Kind::Node, epoch, SenderId::of(&us.id)),
            senders,
            next_hops,
        })
    }

    pub(crate) fn is_valid_at(&self, time: SystemTime) -> bool {
        self.topology.parameters().validity(self.topology.epoch()).contains(&time)
    }

    pub(crate) fn sender(&self, sender: SenderId) -> Option<(Flow, &LinkKey)> {
        let index = self.senders.binary_search_by_key(&sender, |(id, _)| *id).ok()?;
        Some((Flow::of_neighbour(index), &self.senders[index].1))
    }

    /// Compares only as much of the identity as the epoch's packet format carries.
    pub(crate) fn next_hop(&self, address: &NodeId) -> Option<&NextHop> {
        let format = self.topology.parameters().format;
        let shortened = |hop: &NextHop| format.shorten_address(hop.id.0);
        let wanted = format.shorten_address(address.0);
        let index = self.next_hops.binary_search_by_key(&wanted, shortened).ok()?;
        Some(&self.next_hops[index])
    }

    pub(crate) fn next_hop_addresses(&self) -> impl Iterator<Item = SocketAddr> {
        self.next_hops.iter().map(|hop| hop.address)
    }
}
