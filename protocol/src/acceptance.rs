//! The authority's answer to a descriptor that it accepts. It is not signed, so it only gives hints.

use std::fmt;
use std::time::Duration;

use crate::{Descriptor, DocumentId, printable};

const MAX_WANTED: usize = 2 * (Descriptor::EPOCHS_AHEAD as usize + 1);

/// The line `accepted`, then a line for each of these that is set.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Acceptance {
    /// `wanted TOKEN DOCUMENT DOCUMENT ...`
    pub wanted: Option<Wanted>,
    /// `candidates SERIAL`: that of the authority's latest list of [`Candidates`](crate::Candidates).
    pub candidates: Option<u64>,
    /// `unfit REASON`: why the authority would not list the node now.
    pub unfit: Option<String>,
    /// `next SECONDS`: when to post again if there is no news, in place of the polling interval.
    pub next_post: Option<Duration>,
}

/// A request for documents that the authority has signed and lost.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Wanted {
    /// Only admitted nodes are told it, so only they can post something as large as a document.
    pub token: u64,
    /// Which ones.
    pub documents: Vec<DocumentId>,
}

impl Acceptance {
    /// Reads an answer, and skips the lines that it does not understand.
    pub fn parse(answer: &str) -> Self {
        let line = |prefix| answer.lines().find_map(|line| line.strip_prefix(prefix));
        Self {
            wanted: line("wanted ").and_then(Wanted::parse),
            candidates: line("candidates ").and_then(|serial| serial.parse().ok()),
            unfit: line("unfit ").map(printable),
            next_post: line("next ")
                .and_then(|seconds| seconds.parse().ok())
                .map(Duration::from_secs),
        }
    }
}

impl fmt::Display for Acceptance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "accepted")?;
        if let Some(Wanted { token, documents }) = &self.wanted {
            write!(f, "wanted {token}")?;
            documents.iter().try_for_each(|id| write!(f, " {id}"))?;
            writeln!(f)?;
        }
        self.candidates.iter().try_for_each(|serial| writeln!(f, "candidates {serial}"))?;
        self.next_post.iter().try_for_each(|wait| writeln!(f, "next {}", wait.as_secs()))?;
        self.unfit.iter().try_for_each(|reason| writeln!(f, "unfit {reason}"))
    }
}

impl Wanted {
    fn parse(line: &str) -> Option<Self> {
        let mut words = line.split(' ');
        let token = words.next()?.parse().ok()?;
        let documents = words.take(MAX_WANTED).map(|word| word.parse().ok());
        Some(Self { token, documents: documents.collect::<Option<_>>()? })
    }

    /// Where to post each document.
    pub fn path(token: u64) -> String {
        format!("/documents/{token}")
    }
}
