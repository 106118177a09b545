//! The name of a topology document: its epoch and its revision.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::Epoch;

const SUFFIX: &str = ".topology";

/// Which of an epoch's two documents this is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "u8", into = "u8")]
pub enum Revision {
    /// Signed epochs ahead, for outages and for members of the first release.
    #[default]
    Early,
    /// Signed shortly before the epoch starts. It supersedes the early one.
    Revised,
}

impl Revision {
    /// Both, in the order that they are signed.
    pub const ALL: [Self; 2] = [Self::Early, Self::Revised];

    /// This revision of `epoch`.
    pub fn of(self, epoch: Epoch) -> DocumentId {
        DocumentId { epoch, revision: self }
    }

    pub(crate) fn is_early(&self) -> bool {
        *self == Self::Early
    }
}

impl TryFrom<u8> for Revision {
    type Error = &'static str;

    fn try_from(number: u8) -> Result<Self, Self::Error> {
        Self::ALL.get(usize::from(number)).copied().ok_or("a revision is 0 or 1")
    }
}

impl From<Revision> for u8 {
    fn from(revision: Revision) -> u8 {
        revision as u8
    }
}

/// As text it is `EPOCH` for an early document, and `EPOCH.1` for a revised one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct DocumentId {
    /// The epoch that the document describes.
    pub epoch: Epoch,
    /// Which of that epoch's documents it is.
    pub revision: Revision,
}

impl DocumentId {
    /// Every document of the epochs from `first` to `last`, in order.
    pub fn all(first: Epoch, last: Epoch) -> impl Iterator<Item = Self> {
        first.through(last).flat_map(|epoch| Revision::ALL.map(|revision| revision.of(epoch)))
    }

    /// The document's name in a folder or on a mirror.
    pub fn file_name(self) -> String {
        format!("{self}{SUFFIX}")
    }

    /// The reverse of [`file_name`](Self::file_name).
    pub fn from_file_name(name: &str) -> Option<Self> {
        name.strip_suffix(SUFFIX)?.parse().ok()
    }
}

impl fmt::Display for DocumentId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.revision {
            Revision::Early => write!(f, "{}", self.epoch),
            Revision::Revised => write!(f, "{}.1", self.epoch),
        }
    }
}

impl FromStr for DocumentId {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Ok(match text.strip_suffix(".1") {
            Some(epoch) => Revision::Revised.of(Epoch(epoch.parse()?)),
            None => Revision::Early.of(Epoch(text.parse()?)),
        })
    }
}

impl TryFrom<String> for DocumentId {
    type Error = std::num::ParseIntError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<DocumentId> for String {
    fn from(id: DocumentId) -> String {
        id.to_string()
    }
}
