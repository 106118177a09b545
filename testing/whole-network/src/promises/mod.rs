//! What the manual promises, and the records that show whether a run has kept to it.

mod documents;
mod mail;

use std::collections::HashSet;
use std::fmt;
use std::time::Duration;

use loopmix_base::clock::Moment;

use self::documents::Documents;
use self::mail::Ledger;
pub use self::mail::MailTally;
pub(crate) use self::mail::{Posted, Recipient};
use crate::host::HostId;

/// Something that must hold in every run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Promise {
    /// No node forwards a packet twice.
    ForwardedOnce,
    /// A node's counters account for every packet.
    AccountedFor,
    /// The authorities serve one document for each epoch and revision.
    OneDocument,
    /// A message arrives as it was sent, from the sender that it names, and once.
    MailIntact,
    /// A message that a provider has accepted reaches its user.
    MailKept,
    /// Soon after the last fault, every host serves and mail gets through.
    ServiceReturns,
    /// No process panics.
    NoPanic,
}

impl Promise {
    /// Its name in reports.
    pub fn name(self) -> &'static str {
        match self {
            Self::ForwardedOnce => "forwarded-once",
            Self::AccountedFor => "accounted-for",
            Self::OneDocument => "one-document",
            Self::MailIntact => "mail-intact",
            Self::MailKept => "mail-kept",
            Self::ServiceReturns => "service-returns",
            Self::NoPanic => "no-panic",
        }
    }
}

/// A broken promise.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Violation {
    /// Which one.
    pub promise: Promise,
    /// How far into the run it showed.
    pub time: Duration,
    /// What happened.
    pub detail: String,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let seconds = self.time.as_secs_f64();
        write!(f, "{} is broken at {seconds:.3} s: {}", self.promise.name(), self.detail)
    }
}

impl std::error::Error for Violation {}

#[derive(Default)]
pub(crate) struct Promises {
    /// The MAC of every Sphinx packet that each node has sent.
    pub(crate) forwarded: HashSet<(HostId, [u8; 16])>,
    pub(crate) documents: Documents,
    pub(crate) mail: Ledger,
    broken: Option<Violation>,
}

impl Promises {
    /// Returns the run's first violation, which may be this one.
    pub(crate) fn violate(&mut self, promise: Promise, time: Moment, detail: String) -> Violation {
        let time = time.since(Moment::default());
        self.broken.get_or_insert(Violation { promise, time, detail }).clone()
    }

    pub(crate) fn broken(&self) -> Option<&Violation> {
        self.broken.as_ref()
    }
}
