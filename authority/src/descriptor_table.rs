//! The latest descriptor of each node, and the decision to sign an epoch's document. The caller
//! supplies the time, and there is no I/O.
//!
//! A document can never be corrected, so the authority signs early only when it is sure
//! which nodes are there, and otherwise waits until the document is needed.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use loopmix_clock::Moment;
use loopmix_protocol::link::Version;
use loopmix_protocol::{Descriptor, DocumentError, Epoch, Node, NodeId, Position};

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
    /// Only nodes that are silent or too old can fill this layer, and time has run out.
    SignWithUnfit(Position, Vec<Node>),
    /// More nodes may yet turn up.
    Wait,
    /// This layer would be empty.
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
    ) -> Result<(), Refusal> {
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
        lack.map_or(Ok(()), |lack| Err(Refusal::TooOld(lack)))
    }

    /// Whether a node's last descriptor showed a release that cannot follow the parameters.
    pub(super) fn is_too_old(&self, config: &AuthorityConfig, id: &NodeId) -> bool {
        self.heard.get(id).is_some_and(|(last, _)| last.lacks(&config.parameters).is_some())
    }

    /// The latest version of the link formats that a node has announced.
    pub(super) fn link_version(&self, id: &NodeId) -> Option<Version> {
        self.heard.get(id).map(|(last, _)| last.link_version)
    }

    /// Whether a node is still posting.
    pub(super) fn is_present(&self, config: &AuthorityConfig, id: &NodeId, now: Moment) -> bool {
        self.heard.get(id).is_some_and(|(_, at)| now.since(*at) < silence(config))
    }

    pub(super) fn decide(
        &self,
        config: &AuthorityConfig,
        epoch: Epoch,
        wall: SystemTime,
        now: Moment,
    ) -> Decision {
        let parameters = &config.parameters;
        let listing = |member: &Member| {
            let (descriptor, heard) = self.heard.get(&member.id)?;
            // After a jump of our clock no node vouches for it, so no far-off epoch gets signed.
            clocks_agree(config, descriptor.issued() + now.since(*heard), wall).then_some(())?;
            let keys = *descriptor.keys.get(&epoch)?;
            let mut node =
                Node::new(&member.name, member.id, member.position, descriptor.address, keys);
            node.link_version = descriptor.link_version;
            Some(node)
        };
        let (mut nodes, unfit): (Vec<_>, Vec<_>) = (config.members.iter().filter_map(listing))
            .partition(|node| {
                self.is_present(config, &node.id, now) && !self.is_too_old(config, &node.id)
            });
        let gaps = |nodes: &[Node]| -> Vec<_> {
            let is_empty = |&position: &_| nodes.iter().all(|node| node.position != position);
            Position::all(parameters.layers).filter(is_empty).collect()
        };
        // Nodes need a round or two of polling to have the document when its keys become valid.
        let needed = parameters.validity(epoch).start - 2 * parameters.epoch.polling_interval();
        let urgent = wall >= needed;
        let quiet = now.since(self.last_arrival);

        let settled = quiet >= if urgent { GATHERING } else { silence(config) };

        let empty = gaps(&nodes);
        let Some(&first_empty) = empty.first() else {
            let ready = nodes.len() == config.members.len() || settled;
            return if ready { Decision::Sign(nodes) } else { Decision::Wait };
        };
        // A silent node may only be cut off from us, and an old one may yet be upgraded. Without it
        // nothing works anyway.
        nodes.extend(unfit.into_iter().filter(|node| empty.contains(&node.position)));
        match gaps(&nodes).first() {
            None if urgent && settled => Decision::SignWithUnfit(first_empty, nodes),
            still_empty => Decision::HoldBack(*still_empty.unwrap_or(&first_empty)),
        }
    }
}

fn clocks_agree(config: &AuthorityConfig, theirs: SystemTime, ours: SystemTime) -> bool {
    let apart = ours.duration_since(theirs).unwrap_or_else(|ahead| ahead.duration());
    apart <= config.parameters.clock_skew + TRANSIT
}

/// A node that has missed four posts is taken to be gone.
fn silence(config: &AuthorityConfig) -> Duration {
    4 * config.parameters.epoch.polling_interval()
}

#[cfg(test)]
mod tests;
