//! The authority's request for documents that it has signed and lost.

use std::fmt;

use crate::{Descriptor, Epoch};

const PATH: &str = "/documents/";

/// A line of the answer to a descriptor: `wanted TOKEN EPOCH EPOCH ...`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Wanted {
    /// Only admitted nodes are told it, so only they can post something as large as a document.
    pub token: u64,
    /// The epochs whose documents are wanted.
    pub epochs: Vec<Epoch>,
}

impl Wanted {
    /// Finds the request in an `answer`, if that has one.
    pub fn find(answer: &str) -> Option<Self> {
        let mut words = answer.lines().find_map(|line| line.strip_prefix("wanted "))?.split(' ');
        let token = words.next()?.parse().ok()?;
        let epochs = words
            .take(Descriptor::EPOCHS_AHEAD as usize + 1)
            .map(|word| word.parse().ok().map(Epoch));
        Some(Self { token, epochs: epochs.collect::<Option<_>>()? })
    }

    /// Where to post each document.
    pub fn path(token: u64) -> String {
        format!("{PATH}{token}")
    }
}

impl fmt::Display for Wanted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "wanted {}", self.token)?;
        self.epochs.iter().try_for_each(|epoch| write!(f, " {epoch}"))
    }
}
