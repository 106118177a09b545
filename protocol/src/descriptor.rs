//! What a node tells the authority about itself.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use loopmix_crypto::Format;
use serde::{Deserialize, Serialize};

use crate::link::Version;
use crate::signed::{Envelope, to_json};
use crate::{
    DocumentError, DocumentId, Epoch, EpochKeys, EpochLength, Health, Identity, KeyName, Node,
    NodeId, Parameters,
};

const ENVELOPE: Envelope =
    Envelope { kind: "loopmix-descriptor", max_bytes: Descriptor::MAX_BYTES, latest_version: 1 };

/// A node's address and its keys for the coming epochs, signed by the node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Descriptor {
    /// The authority that it is meant for, so that it cannot be replayed to another network.
    pub authority: NodeId,
    /// The other key of that authority, while its key is being replaced.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub other_authority_key: Option<NodeId>,
    issued_ms: u64,
    /// The epoch length by which `keys` are numbered.
    #[serde(rename = "epoch_seconds")]
    pub epoch: EpochLength,
    /// Where other nodes reach this one.
    pub address: SocketAddr,
    /// Public keys, by epoch.
    pub keys: BTreeMap<Epoch, EpochKeys>,
    /// The names of the packet formats that it can unwrap. A later release may name more.
    #[serde(default = "first_release_formats")]
    pub formats: Vec<String>,
    /// The latest version of the link formats that it has.
    #[serde(default = "Version::first")]
    pub link_version: Version,
    /// The topology documents that it holds, so that a restored authority can ask for them.
    #[serde(default)]
    pub documents: Vec<DocumentId>,
    /// The keys that it has in use, so that it can [ask](crate::KeyQuestion) if it forgets.
    #[serde(default)]
    pub in_use: Vec<KeyName>,
    /// A node without this knows neither revised documents nor candidates.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub health: Option<Health>,
}

fn first_release_formats() -> Vec<String> {
    vec![Format::Sphinx.to_string()]
}

impl Descriptor {
    /// The size limit of a signed descriptor.
    pub const MAX_BYTES: usize = 16 << 10;

    /// How many epochs after the current one a node has keys for, and a document can exist for.
    pub const EPOCHS_AHEAD: u32 = 8;

    /// Assembles the descriptor of a node of this release.
    pub fn new(
        authority: NodeId,
        issued: SystemTime,
        epoch: EpochLength,
        address: SocketAddr,
        keys: BTreeMap<Epoch, EpochKeys>,
    ) -> Self {
        let issued_ms = issued.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64;
        let formats = Format::ALL.iter().map(Format::to_string).collect();
        Self {
            authority,
            issued_ms,
            epoch,
            address,
            keys,
            formats,
            link_version: Version::LATEST,
            documents: Vec::new(),
            in_use: Vec::new(),
            other_authority_key: None,
            health: None,
        }
    }

    /// What a network with these `parameters` needs and the node lacks, if it is too old for them.
    pub fn lacks(&self, parameters: &Parameters) -> Option<String> {
        let format = parameters.format;
        if !self.formats.iter().any(|name| name == format.name()) {
            return Some(format!("the `{format}` packet format"));
        }
        let least = parameters.min_link_version;
        (self.link_version < least).then(|| format!("version {} of the link formats", least.0))
    }

    /// When it was made, by the node's clock.
    pub fn issued(&self) -> SystemTime {
        UNIX_EPOCH + Duration::from_millis(self.issued_ms)
    }

    /// Writes the signed document.
    pub fn sign(&self, node: &Identity) -> Vec<u8> {
        ENVELOPE.sign(ENVELOPE.latest_version, &to_json(self), node)
    }

    /// Reads a document, and says which of the `admitted` nodes signed it.
    pub fn verify(
        document: &[u8],
        admitted: impl FnOnce(&NodeId) -> bool,
    ) -> Result<(NodeId, Self), DocumentError> {
        let opened = ENVELOPE.open(document, admitted)?;
        let descriptor: Self = opened.parse()?;
        Node::check_address(descriptor.address).map_err(DocumentError::invalid)?;
        if descriptor.keys.values().any(EpochKeys::is_weak) {
            return Err(DocumentError::invalid("it has a key of low order"));
        }
        Ok((opened.signer, descriptor))
    }
}
