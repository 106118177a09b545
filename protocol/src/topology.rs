//! The signed list of one epoch's nodes.

use std::collections::HashSet;
use std::net::SocketAddr;

use loopmix_crypto::PublicKey;
use serde::{Deserialize, Serialize};

use crate::encoding::public_key;
use crate::link::{LinkFormat, SenderId, Version};
use crate::{
    DocumentError, DocumentId, Epoch, Identity, NodeId, Parameters, Position, Quorum, Revision,
    SignedTopology,
};

/// A node's public keys for one epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct EpochKeys {
    /// Senders build Sphinx headers for this key.
    #[serde(with = "public_key")]
    pub sphinx: PublicKey,
    /// Neighbours derive their link keys from this one.
    #[serde(with = "public_key")]
    pub link: PublicKey,
}

impl EpochKeys {
    /// Pairs the two keys.
    pub fn new(sphinx: PublicKey, link: PublicKey) -> Self {
        Self { sphinx, link }
    }

    pub(crate) fn is_weak(&self) -> bool {
        self.sphinx.is_weak() || self.link.is_weak()
    }
}

/// A mix or provider, as one epoch's document lists it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Node {
    /// What status and logs call it.
    pub name: String,
    /// Its identity.
    pub id: NodeId,
    /// Its layer.
    #[serde(rename = "layer")]
    pub position: Position,
    /// Where it listens.
    pub address: SocketAddr,
    /// Its keys for this epoch.
    pub keys: EpochKeys,
    /// The latest version of the link formats that it has.
    #[serde(default = "Version::first")]
    pub link_version: Version,
}

impl Node {
    /// Describes a node of this release.
    pub fn new(
        name: impl Into<String>,
        id: NodeId,
        position: Position,
        address: SocketAddr,
        keys: EpochKeys,
    ) -> Self {
        Self { name: name.into(), id, position, address, keys, link_version: Version::LATEST }
    }

    /// The format in which to address it.
    pub fn link_format(&self) -> LinkFormat {
        self.link_version.common_format()
    }

    /// Checks that `name` is safe to print in terminals, logs and metric labels.
    pub fn check_name(name: &str) -> Result<(), &'static str> {
        let plain = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
        if (1..=64).contains(&name.len()) && name.chars().all(plain) {
            return Ok(());
        }
        Err("a name is 1 to 64 ASCII letters, digits, '-', '_' or '.'")
    }

    /// Checks that `address` is that of one host and port.
    pub fn check_address(address: SocketAddr) -> Result<(), &'static str> {
        let ip = address.ip().to_canonical();
        let broadcast = ip == std::net::Ipv4Addr::BROADCAST;
        if ip.is_unspecified() || ip.is_multicast() || broadcast || address.port() == 0 {
            return Err("other nodes need one host's IP address and a port to send to");
        }
        Ok(())
    }

    pub(crate) fn validate(&self, layers: u8) -> Result<(), &'static str> {
        Self::check_name(&self.name)?;
        Self::check_address(self.address)?;
        if self.position.0 > layers {
            return Err("its layer does not exist");
        }
        if self.keys.is_weak() {
            return Err("it has a key of low order");
        }
        Ok(())
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Content {
    epoch: Epoch,
    #[serde(default, skip_serializing_if = "Revision::is_early")]
    revision: Revision,
    parameters: Parameters,
    nodes: Vec<Node>,
}

/// One epoch's network. It has valid parameters, distinct nodes, and a node in every layer.
#[derive(Clone, Debug, PartialEq)]
pub struct Topology(Content);

impl Topology {
    /// The size limit of a signed document, enough for about ten thousand nodes.
    pub const MAX_BYTES: usize = 4 << 20;

    /// Checks and assembles an early topology.
    pub fn new(
        epoch: Epoch,
        parameters: Parameters,
        mut nodes: Vec<Node>,
    ) -> Result<Self, DocumentError> {
        parameters.validate().map_err(DocumentError::invalid)?;
        let mut names = HashSet::new();
        let mut senders = HashSet::new();
        for node in &nodes {
            let refuse = |why| DocumentError::Invalid(format!("node {:.16}: {why}", node.id));
            node.validate(parameters.layers).map_err(refuse)?;
            if !names.insert(&node.name) || !senders.insert(SenderId::of(&node.id)) {
                return Err(refuse("its name or the start of its identity is listed twice"));
            }
        }
        nodes.sort_by_key(|node| (node.position, node.id));
        let topology = Self(Content { epoch, revision: Revision::Early, parameters, nodes });
        let mut positions = Position::all(topology.parameters().layers);
        match positions.find(|&position| topology.layer(position).is_empty()) {
            Some(position) => Err(DocumentError::Invalid(format!("{position} is empty"))),
            None => Ok(topology),
        }
    }

    /// The same as another revision of its epoch.
    #[must_use]
    pub fn with_revision(self, revision: Revision) -> Self {
        Self(Content { revision, ..self.0 })
    }

    pub(crate) fn from_json(json: &[u8]) -> Result<Self, DocumentError> {
        let content: Content = serde_json::from_slice(json).map_err(DocumentError::invalid)?;
        let topology = Self::new(content.epoch, content.parameters, content.nodes)?;
        Ok(topology.with_revision(content.revision))
    }

    pub(crate) fn content(&self) -> &Content {
        &self.0
    }

    /// Reads a document of a network with one `authority`.
    pub fn verify(document: &[u8], authority: &NodeId) -> Result<Self, DocumentError> {
        Ok(SignedTopology::verify(document, &Quorum::single(*authority))?.into_topology())
    }

    /// Writes the document of a network with one `authority`.
    pub fn sign(&self, authority: &Identity) -> Vec<u8> {
        SignedTopology::new(self.clone(), authority).write(authority)
    }

    /// The first release ignores keys that it does not know. Where that would make it misread the
    /// network, version 2 makes it refuse the document and ask for an upgrade.
    pub(crate) fn least_version(&self) -> u8 {
        if self.parameters().suit_first_release() && self.0.revision.is_early() { 1 } else { 2 }
    }

    /// Its epoch and revision.
    pub fn id(&self) -> DocumentId {
        self.0.revision.of(self.0.epoch)
    }

    /// The epoch that it describes.
    pub fn epoch(&self) -> Epoch {
        self.0.epoch
    }

    /// The network's parameters.
    pub fn parameters(&self) -> &Parameters {
        &self.0.parameters
    }

    /// All nodes, by layer.
    pub fn nodes(&self) -> &[Node] {
        &self.0.nodes
    }

    /// The names of the nodes that have only version 1 of the link formats.
    pub fn names_on_first_version(&self) -> Vec<String> {
        let old = self.nodes().iter().filter(|node| node.link_format().is_outdated());
        old.map(|node| node.name.clone()).collect()
    }

    /// The node with this identity.
    pub fn node(&self, id: &NodeId) -> Option<&Node> {
        Position::all(self.parameters().layers).find_map(|position| self.node_in(position, id))
    }

    /// The provider with this identity.
    pub fn provider(&self, id: &NodeId) -> Option<&Node> {
        self.node_in(Position::PROVIDER, id)
    }

    fn node_in(&self, position: Position, id: &NodeId) -> Option<&Node> {
        let layer = self.layer(position);
        layer.get(layer.binary_search_by_key(id, |node| node.id).ok()?)
    }

    /// The nodes at one position, by identity.
    pub fn layer(&self, position: Position) -> &[Node] {
        let nodes = self.nodes();
        let start = nodes.partition_point(|node| node.position < position);
        &nodes[start..nodes.partition_point(|node| node.position <= position)]
    }

    /// The nodes that may send to `node`.
    pub fn senders_to(&self, node: &Node) -> &[Node] {
        self.layer(node.position.previous(self.parameters().layers))
    }

    /// The nodes that `node` may send to.
    pub fn next_hops_of(&self, node: &Node) -> &[Node] {
        self.layer(node.position.next(self.parameters().layers))
    }
}
