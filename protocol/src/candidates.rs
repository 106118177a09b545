//! The nodes that are to prove that they forward, before a topology lists them.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::signed::{Envelope, to_json};
use crate::{DocumentError, Epoch, Identity, Node, NodeId, Parameters, Quorum, Topology};

const ENVELOPE: Envelope =
    Envelope { kind: "loopmix-candidates", max_bytes: Candidates::MAX_BYTES, latest_version: 1 };

/// One authority's list. Nodes exchange probes with a candidate, and clients never hear of it.
///
/// So unlike a topology, the list may change at any time and need not be the same for everybody.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Candidates {
    /// It rises with each change, so that an old list cannot be replayed.
    pub serial: u64,
    /// For an epoch that has no document yet.
    pub parameters: Parameters,
    /// For the current epoch and the next.
    pub nodes: BTreeMap<Epoch, Vec<Node>>,
}

impl Candidates {
    /// Where an authority serves its list.
    pub const PATH: &str = "/candidates";

    /// The size limit of a signed list. In a new network it has every node, for two epochs.
    pub const MAX_BYTES: usize = 3 * Topology::MAX_BYTES;

    /// Writes the signed list.
    pub fn sign(&self, authority: &Identity) -> Vec<u8> {
        ENVELOPE.sign(ENVELOPE.latest_version, &to_json(self), authority)
    }

    /// Reads a list, which one of an authority's `keys` must have signed.
    pub fn verify(document: &[u8], keys: &[NodeId]) -> Result<Self, DocumentError> {
        let list: Self = ENVELOPE.open(document, |signer| keys.contains(signer))?.parse()?;
        list.parameters.validate().map_err(DocumentError::invalid)?;
        if list.nodes.len() > 2 {
            return Err(DocumentError::invalid("it is for more than two epochs"));
        }
        for nodes in list.nodes.values() {
            // Or one authority could count twice for a node.
            if BTreeSet::from_iter(nodes.iter().map(|node| node.id)).len() < nodes.len() {
                return Err(DocumentError::invalid("a node is listed twice"));
            }
            let valid = nodes.iter().try_for_each(|node| node.validate(u8::MAX));
            valid.map_err(DocumentError::invalid)?;
        }
        Ok(list)
    }

    /// The candidates of `epoch` that enough of `lists` have alike. Each authority gives one list.
    pub fn agreed(lists: &[&Self], epoch: Epoch, quorum: &Quorum) -> Vec<Node> {
        let mut by_identity = BTreeMap::<NodeId, Vec<&Node>>::new();
        for node in lists.iter().filter_map(|list| list.nodes.get(&epoch)).flatten() {
            by_identity.entry(node.id).or_default().push(node);
        }
        by_identity.into_values().filter_map(|entries| quorum.agreed(entries)).cloned().collect()
    }
}
