//! A topology with the signatures of one or more authorities.
//!
//! One authority's document is an ordinary signed document. With more, the body gains a second line
//! that has each one's signature of the body without that line. The authority that serves the file
//! signs all of that in the first line, so a member of the first release, which knows only that
//! line, can still follow that authority.

use std::collections::BTreeMap;

use crate::signed::{Envelope, Opened, Signature, to_json};
use crate::{DocumentError, Identity, NodeId, Quorum, Topology, parse_hex};

const ENVELOPE: Envelope =
    Envelope { kind: "loopmix-topology", max_bytes: Topology::MAX_BYTES, latest_version: 2 };

const OPENING: &[u8] = b"{\n";
const SIGNATURES: &[u8] = b"  \"signatures\": ";

/// Each signature costs a pass over the document, so their number has a limit.
const MAX_SIGNATURES: usize = 2 * Quorum::MAX_AUTHORITIES;

/// Every signature in it has been verified.
#[derive(Clone, Debug, PartialEq)]
pub struct SignedTopology {
    topology: Topology,
    version: u8,
    /// The JSON that the signatures cover.
    content: Vec<u8>,
    signatures: BTreeMap<NodeId, Signature>,
}

impl SignedTopology {
    /// Signs `topology`.
    pub fn new(topology: Topology, signer: &Identity) -> Self {
        let version = topology.least_version();
        let content = to_json(topology.content());
        let mut signed = Self { topology, version, content, signatures: BTreeMap::new() };
        signed.sign(signer);
        signed
    }

    /// Reads a document that enough of `quorum` have signed.
    pub fn verify(document: &[u8], quorum: &Quorum) -> Result<Self, DocumentError> {
        let (publisher, signed) = Self::read(document, |key| quorum.index_of(key).is_some())?;
        // An authority also serves a document on which the others have outvoted it.
        let is_followed = quorum.size() == 1 && quorum.index_of(&publisher).is_some();
        if !signed.is_valid_for(quorum) && !is_followed {
            let found = quorum.count(signed.signatures.keys());
            return Err(DocumentError::TooFewSigners { found, needed: quorum.threshold() });
        }
        Ok(signed)
    }

    /// Reads a document that a `trusted` key has signed, in its first line or its second, and leaves
    /// the other signatures out. Also returns the key in its first line.
    pub fn read(
        document: &[u8],
        trusted: impl Fn(&NodeId) -> bool,
    ) -> Result<(NodeId, Self), DocumentError> {
        let opened = ENVELOPE.open(document, |_| true)?;
        let (content, mut signatures) = separate(&opened)?;
        signatures.retain(|key, _| trusted(key));
        if signatures.is_empty() && !trusted(&opened.signer) {
            return Err(DocumentError::UnknownSigner(opened.signer));
        }
        let Opened { signer, version, .. } = opened;
        if content != opened.body {
            let message = ENVELOPE.signed_bytes(version, &content);
            if !signatures.iter().all(|(key, signature)| key.has_signed(&message, signature)) {
                return Err(DocumentError::Forged);
            }
        }
        let topology = Topology::from_json(&content)?;
        if version < topology.least_version() {
            return Err(DocumentError::invalid("it needs a later format version"));
        }
        Ok((signer, Self { topology, version, content, signatures }))
    }

    /// The file that `publisher` serves.
    pub fn write(&self, publisher: &Identity) -> Vec<u8> {
        let is_alone = self.signatures.keys().eq([&publisher.id()]);
        let Some(rest) = self.content.strip_prefix(OPENING).filter(|_| !is_alone) else {
            return ENVELOPE.sign(self.version, &self.content, publisher);
        };
        let in_hex = self.signatures.iter().map(|(key, signature)| (key, hex::encode(signature)));
        let line = serde_json::json!(BTreeMap::from_iter(in_hex)).to_string() + ",\n";
        let body = [OPENING, SIGNATURES, line.as_bytes(), rest].concat();
        ENVELOPE.sign(self.version, &body, publisher)
    }

    /// Adds the signature of `signer`.
    pub fn sign(&mut self, signer: &Identity) {
        let signature = signer.sign(&ENVELOPE.signed_bytes(self.version, &self.content));
        self.signatures.insert(signer.id(), signature);
    }

    /// Adds the signatures of `other` if that is the same document, and says whether it is.
    pub fn merge(&mut self, other: &Self) -> bool {
        let is_same = self.version == other.version && self.content == other.content;
        if is_same {
            self.signatures.extend(&other.signatures);
        }
        is_same
    }

    /// Whether enough of `quorum` have signed it.
    pub fn is_valid_for(&self, quorum: &Quorum) -> bool {
        quorum.count(self.signatures.keys()) >= quorum.threshold()
    }

    /// What was signed.
    pub fn topology(&self) -> &Topology {
        &self.topology
    }

    /// What was signed, without the signatures.
    pub fn into_topology(self) -> Topology {
        self.topology
    }
}

/// The content of a document, and the signatures that claim to cover it.
fn separate(opened: &Opened) -> Result<(Vec<u8>, BTreeMap<NodeId, Signature>), DocumentError> {
    let rest = opened.body.strip_prefix(OPENING).and_then(|rest| rest.strip_prefix(SIGNATURES));
    let Some(rest) = rest else {
        return Ok((opened.body.into(), [(opened.signer, opened.signature)].into()));
    };
    let read = || {
        let (line, rest) = rest.split_at(rest.iter().position(|&byte| byte == b'\n')? + 1);
        let in_hex: BTreeMap<NodeId, &str> =
            serde_json::from_slice(line.strip_suffix(b",\n")?).ok()?;
        // A first line's signature must not pass for one of the content.
        (in_hex.len() <= MAX_SIGNATURES && !rest.starts_with(SIGNATURES)).then_some(())?;
        let decode = |(key, text)| Some((key, parse_hex(text).ok()?));
        Some(([OPENING, rest].concat(), in_hex.into_iter().map(decode).collect::<Option<_>>()?))
    };
    read().ok_or_else(|| DocumentError::invalid("its list of signatures is malformed"))
}
