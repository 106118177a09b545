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

/// A document whose signature has passed.
pub(crate) struct Opened<T> {
    pub(crate) signer: NodeId,
    pub(crate) version: u8,
    pub(crate) body: T,
}

impl Envelope {
    pub(crate) fn sign(&self, version: u8, body: &impl Serialize, signer: &Identity) -> Vec<u8> {
        let body = serde_json::to_string_pretty(body).expect("documents are plain data") + "\n";
        let signature = hex::encode(signer.sign(&self.signed_bytes(version, body.as_bytes())));
        format!("{} {version} {} {} {signature}\n{body}", self.kind, signer.id(), body.len()).into()
    }

    /// Checks the signature before any JSON is parsed.
    pub(crate) fn open<T: DeserializeOwned>(
        &self,
        bytes: &[u8],
        trusted: impl FnOnce(&NodeId) -> bool,
    ) -> Result<Opened<T>, DocumentError> {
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
        let body = serde_json::from_slice(body).map_err(DocumentError::invalid)?;
        Ok(Opened { signer, version, body })
    }

    /// The kind and version are signed too, so that no document can pass for another kind.
    fn signed_bytes(&self, version: u8, body: &[u8]) -> Vec<u8> {
        [format!("{} {version}\n", self.kind).as_bytes(), body].concat()
    }
}

impl DocumentError {
    pub(crate) fn invalid(cause: impl ToString) -> Self {
        Self::Invalid(cause.to_string())
    }
}
