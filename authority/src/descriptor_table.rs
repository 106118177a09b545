//! The latest descriptor of each node, and the decision to sign an epoch's document. The caller
//! supplies the time, and there is no I/O.
//!
//! A document can never be corrected, so the authority signs early only when it is sure
//! which nodes are there, and otherwise waits until the document is needed.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::{Duration, SystemTime};

use loopmix_clock::Moment;
use loopmix_protocol::link::Version;
use loopmix_protocol::{
    Descriptor, DocumentError, Epoch, EpochKeys, Node, NodeId, Position, Topology,
};

use super::config::{AuthorityConfig, Member};

/// Before an urgent document goes out incomplete, no node has appeared for this long.
const GATHERING: Duration = Duration::from_secs(3);

/// A descriptor may be this much older or newer than the allowed clock skew explains.
const TRANSIT: Duration = Duration::from_secs(10);

/// Why a descriptor is refused.
#[derive(Debug, PartialEq, thiserror::Error)]
pub(super) enum Refusal {
    #[error("the identity {0} is not admitted; add it to the authority's config")]
    NotAdmitted(NodeId),
    #[error("the descriptor is refused: {0}")]
    Document(DocumentError),
    #[error("the descriptor is for another authority; check `network.authority_key`")]
    OtherAuthority,
    #[error("this network's epochs last {0} s; set `network.epoch` to match")]
    OtherEpochLength(u64),
    #[error("the node's clock and the authority's are too far apart; synchronise them")]
    Clock,
    #[error("the descriptor is no newer than the last one")]
    Replayed,
    #[error("this node is too old for {0}, which the network is set to use; upgrade loopmix")]
    TooOld(String),
}

#[derive(Debug, PartialEq)]
pub(super) enum Decision {
    Sign(Vec<Node>),
    /// This layer needs its silent or too old nodes, and time has run out.
    SignWithUnfit(Position, Vec<Node>),
    /// More nodes may yet turn up.
    Wait,
    /// This layer would be empty, or would lose more than half of its nodes.
    HoldBack(Position),
}

pub(super) struct DescriptorTable {
    authority: NodeId,
    heard: HashMap<NodeId, (Descriptor, Moment)>,
    /// When a node last appeared, or else when the authority started.
    last_arrival: Moment,
}

impl DescriptorTable {
    pub(super) fn new(authority: NodeId, now: Moment) -> Self {
        Self { authority, heard: HashMap::new(), last_arrival: now }
    }

    pub(super) fn post(
        &mut self,
        config: &AuthorityConfig,
        document: &[u8],
        wall: SystemTime,
        now: Moment,
    ) -> Result<NodeId, Refusal> {
        let admitted = |id: &NodeId| config.members.iter().any(|member| member.id == *id);
        let (id, descriptor) =
            Descriptor::verify(document, admitted).map_err(|error| match error {
                DocumentError::UnknownSigner(id) => Refusal::NotAdmitted(id),
                other => Refusal::Document(other),
            })?;
        let parameters = &config.parameters;
        if descriptor.authority != self.authority {
            return Err(Refusal::OtherAuthority);
        }
        if descriptor.epoch != parameters.epoch {
            return Err(Refusal::OtherEpochLength(parameters.epoch.get().as_secs()));
        }
        if !clocks_agree(config, descriptor.issued(), wall) {
            return Err(Refusal::Clock);
        }
        // Otherwise anyone who saw a descriptor could keep a dead node listed, or undo its news.
        if self.heard.get(&id).is_some_and(|(last, _)| last.issued() >= descriptor.issued()) {
            return Err(Refusal::Replayed);
        }
        if !self.is_present(config, &id, now) {
            self.last_arrival = now;
        }
        // A node that is too old is told so, and still remembered, in case its layer has no other.
        let lack = descriptor.lacks(parameters);
        self.heard.insert(id, (descriptor, now));
        lack.map_or(Ok(id), |lack| Err(Refusal::TooOld(lack)))
    }

    /// Whether a node's last descriptor showed a release that cannot follow the parameters.
    pub(super) fn is_too_old(&self, config: &AuthorityConfig, id: &NodeId) -> bool {
        self.heard.get(id).is_some_and(|(last, _)| last.lacks(&config.parameters).is_some())
    }

    /// The latest version of the link formats that a node has announced.
    pub(super) fn link_version(&self, id: &NodeId) -> Option<Version> {
        self.heard.get(id).map(|(last, _)| last.link_version)
    }

    /// The epochs whose documents a node last said it holds.
    pub(super) fn documents(&self, id: &NodeId) -> &[Epoch] {
        self.heard.get(id).map_or(&[], |(last, _)| &last.documents)
    }

    /// Whether a node is still posting.
    pub(super) fn is_present(&self, config: &AuthorityConfig, id: &NodeId, now: Moment) -> bool {
        self.heard.get(id).is_some_and(|(_, at)| now.since(*at) < silence(config))
    }

    /// The silent nodes of a layer, if they are more than half of those that could serve.
    pub(super) fn cut_off<'a>(
        &self,
        config: &'a AuthorityConfig,
        position: Position,
        now: Moment,
    ) -> Vec<&'a Member> {
        let could_serve =
            |member: &&Member| member.position == position && !self.is_too_old(config, &member.id);
        let (present, silent): (Vec<_>, Vec<_>) = config
            .members
            .iter()
            .filter(could_serve)
            .partition(|member| self.is_present(config, &member.id, now));
        if silent.len() > present.len() { silent } else { Vec::new() }
    }

    /// `previous` is the last document, which knows nodes that have not posted since a restart.
    pub(super) fn decide(
        &self,
        config: &AuthorityConfig,
        epoch: Epoch,
        previous: Option<&Topology>,
        wall: SystemTime,
        now: Moment,
    ) -> Decision {
        let parameters = &config.parameters;
        let listing = |member: &Member| {
            let (descriptor, heard) = self.heard.get(&member.id)?;
            // After a jump of our clock no node vouches for it, so no far-off epoch gets signed.
            clocks_agree(config, descriptor.issued() + now.since(*heard), wall).then_some(())?;
            let keys = *descriptor.keys.get(&epoch)?;
            Some(entry(member, descriptor.address, keys, descriptor.link_version))
        };
        let (mut nodes, unfit): (Vec<_>, Vec<_>) = (config.members.iter().filter_map(listing))
            .partition(|node| {
                self.is_present(config, &node.id, now) && !self.is_too_old(config, &node.id)
            });

        let mut first_short = None;
        for position in Position::all(parameters.layers) {
            let cut_off = self.cut_off(config, position, now);
            let is_empty = nodes.iter().all(|node| node.position != position);
            // A silent node may only be cut off from us, and an old one may yet be upgraded.
            let is_kept = |node: &&Node| {
                node.position == position
                    && (is_empty || cut_off.iter().any(|member| member.id == node.id))
            };
            let mut kept = Vec::from_iter(unfit.iter().filter(is_kept).cloned());
            if is_empty && kept.is_empty() {
                return Decision::HoldBack(position);
            }
            // Those whose keys have run out cannot work. They stay, or waiting would shrink the layer.
            let present = nodes.iter().filter(|node| node.position == position).count();
            let lacking =
                (present + cut_off.len()).div_ceil(2).saturating_sub(present + kept.len());
            let keyless =
                cut_off.iter().filter(|member| kept.iter().all(|node| node.id != member.id));
            let as_before = keyless.filter_map(|member| {
                let node = previous?.node(&member.id)?;
                Some(entry(member, node.address, node.keys, node.link_version))
            });
            kept.extend(Vec::from_iter(as_before.take(lacking)));
            first_short = first_short.or(kept.first().map(|node| node.position));
            nodes.extend(kept);
        }

        // Nodes need a round or two of polling to have the document when its keys become valid.
        let needed = parameters.validity(epoch).start - 2 * parameters.epoch.polling_interval();
        let urgent = wall >= needed;
        let settled =
            now.since(self.last_arrival) >= if urgent { GATHERING } else { silence(config) };
        match first_short {
            None if settled || nodes.len() == config.members.len() => Decision::Sign(nodes),
            None => Decision::Wait,
            Some(position) if urgent && settled => Decision::SignWithUnfit(position, nodes),
            Some(position) => Decision::HoldBack(position),
        }
    }
}

fn entry(member: &Member, address: SocketAddr, keys: EpochKeys, link_version: Version) -> Node {
    let mut node = Node::new(&member.name, member.id, member.position, address, keys);
    node.link_version = link_version;
    node
}

fn clocks_agree(config: &AuthorityConfig, theirs: SystemTime, ours: SystemTime) -> bool {
    let apart = ours.duration_since(theirs).unwrap_or_else(|ahead| ahead.duration());
    apart <= config.parameters.clock_skew + TRANSIT
}

/// A node that has missed four posts is taken to be gone.
pub(super) fn silence(config: &AuthorityConfig) -> Duration {
    4 * config.parameters.epoch.polling_interval()
}

#[cfg(test)]
mod tests;
