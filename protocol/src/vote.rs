//! What one authority tells the others, so that all can compute the same documents.

use std::collections::{BTreeSet, HashSet};
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::link::{SenderId, Version};
use crate::signed::{Envelope, to_compact_json};
use crate::{
    DocumentError, DocumentId, EpochKeys, Identity, Node, NodeId, Parameters, Position, Topology,
};

const ENVELOPE: Envelope =
    Envelope { kind: "loopmix-vote", max_bytes: Vote::MAX_BYTES, latest_version: 1 };

/// An authority's ballots in one round of voting.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Vote {
    /// The number of whole rounds since 1970.
    pub round: u64,
    /// One for each document that is due, and that the authority does not have yet.
    pub ballots: Vec<Ballot>,
}

/// An authority's view of what one document should be.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Ballot {
    /// The document.
    pub document: DocumentId,
    /// Whether the authority would sign now, or would rather wait for more nodes.
    pub is_ready: bool,
    /// The network's parameters.
    pub parameters: Parameters,
    /// Every node that the authority admits.
    pub nodes: Vec<Opinion>,
}

/// An authority's view of one node.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Opinion {
    /// What status and logs call it.
    pub name: String,
    /// Its identity.
    pub id: NodeId,
    /// Its layer.
    #[serde(rename = "layer")]
    pub position: Position,
    /// Whether it should be listed.
    pub fitness: Fitness,
    /// How it would be listed, if the authority knows.
    pub contact: Option<Contact>,
    /// How the early or the latest document lists it, in case no `contact` has the threshold.
    pub last_listed: Option<Contact>,
}

/// Whether a node should be listed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Fitness {
    /// It forwards, as far as the authority can tell.
    Fit,
    /// It seems not to, which an attacker could bring about.
    Failing,
    /// The same, and its keys have run out, so its contact is that of an earlier epoch.
    Keyless,
    /// Its release or its config does not suit the network, which no attacker can bring about.
    Incompatible,
}

/// The part of a node's entry that comes from its descriptor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Contact {
    /// Where it listens.
    pub address: SocketAddr,
    /// Its keys for the epoch.
    pub keys: EpochKeys,
    /// The latest version of the link formats that it has.
    pub link_version: Version,
}

impl Contact {
    /// As a document has it.
    pub fn of(node: &Node) -> Self {
        Self { address: node.address, keys: node.keys, link_version: node.link_version }
    }

    /// A document's entry with this contact.
    pub fn entry(self, name: &str, id: NodeId, position: Position) -> Node {
        let Self { address, keys, link_version } = self;
        Node { name: name.into(), id, position, address, keys, link_version }
    }
}

impl Vote {
    /// The size limit of a signed vote.
    pub const MAX_BYTES: usize = 4 * Topology::MAX_BYTES;

    /// The most that a vote needs for this many `ballots` on this many `nodes`.
    pub fn size_limit(ballots: usize, nodes: usize) -> usize {
        const PARAMETERS: usize = 2048;
        const OPINION: usize = 768;
        Self::MAX_BYTES.min(ballots * (PARAMETERS + nodes * OPINION))
    }

    /// Writes the signed vote.
    pub fn sign(&self, authority: &Identity) -> Vec<u8> {
        ENVELOPE.sign(ENVELOPE.latest_version, &to_compact_json(self), authority)
    }

    /// Reads a vote, and says which of the `trusted` keys signed it.
    ///
    /// Nothing is in it twice, so that no authority can count twice.
    pub fn verify(
        document: &[u8],
        trusted: impl FnOnce(&NodeId) -> bool,
    ) -> Result<(NodeId, Self), DocumentError> {
        let opened = ENVELOPE.open(document, trusted)?;
        let vote: Self = opened.parse()?;
        let mut documents = BTreeSet::new();
        if !vote
            .ballots
            .iter()
            .all(|ballot| documents.insert(ballot.document) && ballot.is_distinct())
        {
            return Err(DocumentError::invalid("it has a document or a node twice"));
        }
        Ok((opened.signer, vote))
    }
}

impl Ballot {
    fn is_distinct(&self) -> bool {
        let mut names = HashSet::new();
        let mut senders = HashSet::new();
        self.nodes
            .iter()
            .all(|node| names.insert(&node.name) && senders.insert(SenderId::of(&node.id)))
    }
}
