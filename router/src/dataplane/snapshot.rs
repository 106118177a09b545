//! Everything that a worker knows about the network. It is replaced whole, never changed.

use std::any::Any;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use loopmix_crypto::{LinkKey, LinkSecret, SecretKey, SecureRng};
use loopmix_protocol::link::{self, Header, Link, LinkFormat, SenderId};
use loopmix_protocol::{Epoch, Node, NodeId, Topology};

use super::fair_queue::Flow;
use super::recent_datagrams::RecentDatagrams;
use super::replay::ReplayFilter;

/// What the workers are to do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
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
pub struct Snapshot {
    pub mode: Mode,
    /// In rising order.
    pub epochs: Vec<Arc<LiveEpoch>>,
    /// The epoch by the node's clock, which need not be live.
    pub current: Option<Epoch>,
}

impl Snapshot {
    #[inline]
    pub fn epoch(&self, epoch: Epoch) -> Option<&LiveEpoch> {
        self.epochs.iter().map(Arc::as_ref).find(|live| live.topology.epoch() == epoch)
    }

    /// Reads a datagram's header.
    #[inline]
    pub fn header_of(&self, datagram: &[u8]) -> Option<Header> {
        Header::parse(datagram, self.epochs.last().map_or(Epoch(0), |live| live.topology.epoch()))
    }

    /// The header and the link for a packet of `epoch` that leaves for `next` now.
    ///
    /// If the format has a label, they do not depend on `epoch`. The link is the current epoch's, or else that of
    /// the closest epoch which has one, earlier ones first.
    pub(crate) fn link_to(&self, next: SenderId, epoch: Epoch) -> Option<(Header, &NextHop)> {
        let begun = self.epochs.partition_point(|live| Some(live.topology.epoch()) <= self.current);
        let (begun, coming) = self.epochs.split_at(begun);
        let (header, hop) = begun.iter().rev().chain(coming).find_map(|live| live.link_to(next))?;
        if header.format.has_label() {
            return Some((header, hop));
        }
        let (of_epoch, hop) = self.epoch(epoch)?.link_to(next)?;
        Some((Header { format: header.format, ..of_epoch }, hop))
    }

    /// The shortest of the live epochs' mean delays.
    pub(crate) fn mean_delay(&self) -> Duration {
        let means = self.epochs.iter().map(|live| live.topology.parameters().mean_delay);
        means.min().unwrap_or_default()
    }
}

/// A node's secret keys for one epoch.
pub struct EpochSecrets {
    pub(crate) sphinx: SecretKey,
    pub link: SecretKey,
}

/// What a last hop has for one epoch, such as its link keys with users. Only it knows the type.
pub type EpochState = Arc<dyn Any + Send + Sync>;

/// One epoch's keys together with their filter, so that neither can be used without the other.
pub struct LiveEpoch {
    /// Every node that a packet of the epoch may come from or go to.
    pub topology: Arc<Topology>,
    pub us: Node,
    pub secrets: Arc<EpochSecrets>,
    pub filter: Arc<ReplayFilter>,
    pub(crate) recent: Arc<RecentDatagrams>,
    last_hop: Option<EpochState>,
    /// Sorted, like `next_hops`, since a topology lists each layer by identity.
    senders: Vec<(SenderId, LinkKey)>,
    next_hops: Vec<NextHop>,
}

pub(crate) struct NextHop {
    id: NodeId,
    format: LinkFormat,
    pub(crate) address: SocketAddr,
    pub(crate) key: LinkKey,
}

impl LiveEpoch {
    pub fn new(
        topology: &Arc<Topology>,
        us: &Node,
        secrets: EpochSecrets,
        filter: ReplayFilter,
        rng: &mut SecureRng,
    ) -> Result<Self> {
        let unlinked = Self {
            topology: Arc::clone(topology),
            us: us.clone(),
            secrets: secrets.into(),
            recent: RecentDatagrams::new(filter.capacity(), rng)?.into(),
            filter: filter.into(),
            last_hop: None,
            senders: Vec::new(),
            next_hops: Vec::new(),
        };
        unlinked.linked_to(topology)
    }

    /// The same keys and the same filter, with link keys for the two neighbouring layers of
    /// `topology` and for nobody else.
    pub(crate) fn linked_to(&self, topology: &Arc<Topology>) -> Result<Self> {
        let epoch = topology.epoch();
        let us = Node::clone(
            topology.node(&self.us.id).filter(|us| us.keys == self.us.keys).unwrap_or(&self.us),
        );
        let agree = |peer: &Node| LinkSecret::agree(&self.secrets.link, &peer.keys.link);
        let mut senders = Vec::new();
        for peer in topology.senders_to(&us) {
            let key = link::node_key(&agree(peer)?, epoch, &peer.id, &us.id);
            senders.push((SenderId::of(&peer.id), key));
        }
        let mut next_hops = Vec::new();
        for peer in topology.next_hops_of(&us) {
            let key = link::node_key(&agree(peer)?, epoch, &us.id, &peer.id);
            next_hops.push(NextHop {
                id: peer.id,
                format: peer.link_format(),
                address: peer.address,
                key,
            });
        }
        Ok(Self {
            topology: Arc::clone(topology),
            us,
            secrets: Arc::clone(&self.secrets),
            filter: Arc::clone(&self.filter),
            recent: Arc::clone(&self.recent),
            last_hop: self.last_hop.clone(),
            senders,
            next_hops,
        })
    }

    /// Binds a last hop's `state` to the keys, so that it is wiped with them.
    pub fn with_last_hop(mut self, state: Option<EpochState>) -> Self {
        self.last_hop = state;
        self
    }

    /// That state.
    pub fn last_hop<T: Any>(&self) -> Option<&T> {
        self.last_hop.as_deref()?.downcast_ref()
    }

    pub fn is_valid_at(&self, time: SystemTime) -> bool {
        self.topology.parameters().validity(self.topology.epoch()).contains(&time)
    }

    pub(crate) fn sender(&self, sender: SenderId) -> Option<(Flow, &LinkKey)> {
        let index = self.senders.binary_search_by_key(&sender, |(id, _)| *id).ok()?;
        Some((Flow::of_neighbour(index), &self.senders[index].1))
    }

    /// The node of the next layer that a packet names, as far as its format carries an identity.
    pub(crate) fn next_hop(&self, address: &NodeId) -> Option<SenderId> {
        let next = SenderId::of(address);
        let (_, hop) = self.link_to(next)?;
        (self.topology.parameters().format.shorten_address(hop.id.0) == address.0).then_some(next)
    }

    fn link_to(&self, next: SenderId) -> Option<(Header, &NextHop)> {
        let index = self.next_hops.binary_search_by_key(&next, |hop| SenderId::of(&hop.id)).ok()?;
        let hop = &self.next_hops[index];
        let epoch = self.topology.epoch();
        let sender = SenderId::of(&self.us.id);
        Some((Header { format: hop.format, link: Link::Node, epoch, sender }, hop))
    }

    pub(crate) fn next_hop_addresses(&self) -> impl Iterator<Item = SocketAddr> {
        self.next_hops.iter().map(|hop| hop.address)
    }
}
