//! The format of signed documents: one line of text, then JSON.
//!
//! ```text
//! KIND VERSION SIGNER LENGTH SIGNATURE
//! {...}
//! ```

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Identity, NodeId, parse_hex};

/// Why a signed document is refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DocumentError {
    /// It is larger than this many bytes.
    #[error("it is oversized: the limit is {0} bytes")]
    Oversized(usize),
    /// It ends before its first line or its stated length does.
    #[error("it is truncated")]
    Truncated,
    /// It is something other than this kind of document.
    #[error("it is not a {0} document")]
    WrongKind(&'static str),
    /// It comes from a later release.
    #[error("its format version is too new for this release; upgrade loopmix")]
    Version,
    /// It names this signer, who is not trusted here.
    #[error("it is signed by {0}, which is not a trusted key")]
    UnknownSigner(NodeId),
    /// Too few of the trusted authorities have signed it.
    #[error("only {found} of the trusted authorities signed it, and {needed} must")]
    TooFewSigners {
        /// How many have.
        found: usize,
        /// The threshold.
        needed: usize,
    },
    /// The signature does not verify.
    #[error("it is forged or damaged: the signature does not verify")]
    Forged,
    /// It is properly signed, but what it says cannot be used.
    #[error("its content is invalid: {0}")]
    Invalid(String),
}

/// One kind of document.
pub(crate) struct Envelope {
    pub(crate) kind: &'static str,
    pub(crate) max_bytes: usize,
    /// The format versions run from 1 to this.
    pub(crate) latest_version: u8,
}

pub(crate) type Signature = [u8; 64];

/// A document whose signature has passed.
pub(crate) struct Opened<'a> {
    pub(crate) signer: NodeId,
    pub(crate) version: u8,
    pub(crate) signature: Signature,
    pub(crate) body: &'a [u8],
}

impl Opened<'_> {
    pub(crate) fn parse<T: DeserializeOwned>(&self) -> Result<T, DocumentError> {
        serde_json::from_slice(self.body).map_err(DocumentError::invalid)
    }
}

pub(crate) fn to_json(content: &impl Serialize) -> Vec<u8> {
    (serde_json::to_string_pretty(content).expect("documents are plain data") + "\n").into()
}

/// For what is large, and read by programs alone.
pub(crate) fn to_compact_json(content: &impl Serialize) -> Vec<u8> {
    (serde_json::to_string(content).expect("documents are plain data") + "\n").into()
}

/// The documents that lie end to end in `bundle`, as far as their first lines make sense.
pub fn split_bundle(mut bundle: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let end = bundle.iter().position(|&byte| byte == b'\n')?;
        let length: usize = str::from_utf8(&bundle[..end]).ok()?.split(' ').nth(3)?.parse().ok()?;
        bundle.split_off(..length.checked_add(end + 1)?)
    })
}

impl Envelope {
    pub(crate) fn sign(&self, version: u8, body: &[u8], signer: &Identity) -> Vec<u8> {
        let signature = hex::encode(signer.sign(&self.signed_bytes(version, body)));
        let line = format!("{} {version} {} {} {signature}\n", self.kind, signer.id(), body.len());
        [line.as_bytes(), body].concat()
    }

    /// Checks the signature, so that no JSON is parsed before that.
    pub(crate) fn open<'a>(
        &self,
        bytes: &'a [u8],
        trusted: impl FnOnce(&NodeId) -> bool,
    ) -> Result<Opened<'a>, DocumentError> {
        if bytes.len() > self.max_bytes {
            return Err(DocumentError::Oversized(self.max_bytes));
        }
        let wrong_kind = DocumentError::WrongKind(self.kind);
        if bytes.iter().zip(self.kind.bytes()).any(|(&found, expected)| found != expected) {
            return Err(wrong_kind);
        }
        let end = bytes.iter().position(|&b| b == b'\n').ok_or(DocumentError::Truncated)?;
        let line = String::from_utf8_lossy(&bytes[..end]);
        let body = &bytes[end + 1..];
        let fields: Vec<_> = line.split(' ').collect();
        let version = match fields[..] {
            [kind, version, ..] if kind == self.kind => (1..=self.latest_version)
                .find(|known| known.to_string() == version)
                .ok_or(DocumentError::Version)?,
            _ => return Err(wrong_kind),
        };
        let [_, _, signer, length, signature] = fields[..] else { return Err(wrong_kind) };
        let parsed = (signer.parse(), length.parse::<usize>(), parse_hex(signature));
        let (Ok(signer), Ok(length), Ok(signature)) = parsed else {
            return Err(wrong_kind);
        };
        if !trusted(&signer) {
            return Err(DocumentError::UnknownSigner(signer));
        }
        if body.len() < length {
            return Err(DocumentError::Truncated);
        }
        if body.len() > length || !signer.has_signed(&self.signed_bytes(version, body), &signature)
        {
            return Err(DocumentError::Forged);
        }
        Ok(Opened { signer, version, signature, body })
    }

    /// The kind and version are signed too, so that no document can pass for another kind.
    pub(crate) fn signed_bytes(&self, version: u8, body: &[u8]) -> Vec<u8> {
        [format!("{} {version}\n", self.kind).as_bytes(), body].concat()
    }
}

impl DocumentError {
    pub(crate) fn invalid(cause: impl ToString) -> Self {
        Self::Invalid(cause.to_string())
    }
}
