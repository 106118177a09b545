//! Asking an authority whether a node has had one of its own epoch keys in use.
//!
//! A node cannot tell from its disk that its host was rolled back to a snapshot. If it then used a key
//! again, with an empty replay filter, it would forward packets a second time.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use crate::signed::{Envelope, to_json};
use crate::{DocumentError, EpochKeys, Identity, NodeId};

const ENVELOPE: Envelope =
    Envelope { kind: "loopmix-key-use", max_bytes: KeyAnswer::MAX_BYTES, latest_version: 1 };

/// The first eight bytes of a public Sphinx key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyName(#[serde(with = "crate::encoding::hex_number")] u64);

impl KeyName {
    /// That of one epoch's keys.
    pub fn of(keys: &EpochKeys) -> Self {
        let [a, b, c, d, e, f, g, h, ..] = *keys.sphinx.as_bytes();
        Self(u64::from_be_bytes([a, b, c, d, e, f, g, h]))
    }
}

/// Has `node` said that it uses `key`?
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyQuestion {
    /// Whose key it is.
    pub node: NodeId,
    /// The key.
    pub key: KeyName,
    /// Random, so that an old answer cannot be replayed.
    #[serde(with = "crate::encoding::hex_number")]
    pub nonce: u64,
}

impl KeyQuestion {
    /// Where an authority answers it.
    pub fn path(&self) -> String {
        format!("/key-use/{}/{:016x}/{:016x}", self.node, self.key.0, self.nonce)
    }

    /// The reverse of [`path`](Self::path).
    pub fn from_path(path: &str) -> Option<Self> {
        let (node, rest) = path.strip_prefix("/key-use/")?.split_once('/')?;
        let (key, nonce) = rest.split_once('/')?;
        let number = |text| u64::from_str_radix(text, 16).ok();
        Some(Self { node: node.parse().ok()?, key: KeyName(number(key)?), nonce: number(nonce)? })
    }
}

/// An authority's signed answer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyAnswer {
    question: KeyQuestion,
    /// Whether a descriptor has named the key as in use.
    pub is_used: bool,
    listening_since_ms: u64,
}

impl KeyAnswer {
    /// The size limit of a signed answer.
    pub const MAX_BYTES: usize = 1024;

    /// The answer of an authority that has heard all descriptors since `listening_since`.
    pub fn new(question: KeyQuestion, is_used: bool, listening_since: SystemTime) -> Self {
        let since = listening_since.duration_since(UNIX_EPOCH).unwrap_or_default();
        Self { question, is_used, listening_since_ms: since.as_millis() as u64 }
    }

    /// Whether it shows that a key which became valid at `valid_from` has never been used.
    pub fn vouches(&self, valid_from: SystemTime) -> bool {
        let valid_from = valid_from.duration_since(UNIX_EPOCH).unwrap_or_default();
        !self.is_used && Duration::from_millis(self.listening_since_ms) < valid_from
    }

    /// Writes the signed answer.
    pub fn sign(&self, authority: &Identity) -> Vec<u8> {
        ENVELOPE.sign(ENVELOPE.latest_version, &to_json(self), authority)
    }

    /// Reads the answer to `question`, which one of an authority's `keys` must have signed.
    pub fn verify(
        document: &[u8],
        question: &KeyQuestion,
        keys: &[NodeId],
    ) -> Result<Self, DocumentError> {
        let answer: Self = ENVELOPE.open(document, |signer| keys.contains(signer))?.parse()?;
        if answer.question != *question {
            return Err(DocumentError::invalid("it answers another question"));
        }
        Ok(answer)
    }
}
