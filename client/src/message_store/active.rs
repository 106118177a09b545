//! One message that is being sent.

use std::time::{Duration, SystemTime};

use loopmix_base::clock::Moment;
use loopmix_protocol::{Epoch, NodeId};

use super::calendar::{Date, PROBATION, Shift};
use crate::exchange::Priority;
use crate::repair::{Checkpoint, Transfer};
use crate::store::outbox::{Purpose, Terms};

/// How long a message may wait for its recipient's provider to be listed again.
const STRANDED_LIMIT: Duration = Duration::from_secs(7 * 86_400);

/// The wait after a message's packets could not be made. It doubles with each further failure.
const FIRST_RETRY: Duration = Duration::from_secs(1);
/// These take over an hour, and so outlast a bad topology document.
const MOST_RETRIES: u32 = 12;

const NO_RECEIPT: &str = "no receipt came within the time limit: the recipient is \
                          offline, has no room, or gives this sender no receipts";
const RECEIPT_STUCK: &str = "no receipt came within the time limit, but one may be with the \
                             provider, behind mail that this client has no room for";
const STRANDED: &str = "it is a week old, and the topology does not list the recipient's provider";
const OUT_OF_TIME: &str = "it could not be sent within the time limit";
const BLOCKS_EXPIRED: &str = "its reply blocks expired before it could be sent";

pub(super) struct Active {
    pub(super) terms: Terms,
    /// The recipient's, unless it goes through reply blocks.
    pub(super) provider: Option<NodeId>,
    pub(super) count: usize,
    pub(super) transfer: Transfer,
    pub(super) saved: Checkpoint,
    /// Set once it has asked for a receipt.
    pub(super) repeat_at: Option<SystemTime>,
    pub(super) is_repeat: bool,
    /// Set while the topology does not list its provider.
    pub(super) held_since: Option<Moment>,
    /// Whether it had left lately when the next topology was found to leave its provider out.
    pub(super) is_doubted: bool,
    /// Of the reply blocks that its latest fragments were made with.
    pub(super) last_epoch: Option<Epoch>,
    pub(super) failure: Option<Failure>,
}

/// Its packets could not be made, and none has left since.
pub(super) struct Failure {
    pub(super) reason: String,
    pub(super) retry_at: Moment,
    retries: u32,
}

/// What can stop a message before it has finished.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Limit {
    Blocks,
    Stranded,
    Deadline,
}

impl Active {
    pub(super) fn priority(&self) -> Priority {
        match self.terms.purpose {
            Purpose::Receipt => Priority::Receipt,
            _ if self.transfer.has_arrived() => Priority::Spare,
            Purpose::Reply => Priority::Reply,
            _ => Priority::Mail,
        }
    }

    /// The packets that it is known to need still, spares and receipts aside.
    pub(super) fn packets_left(&self) -> usize {
        if self.priority() > Priority::Mail {
            return 0;
        }
        self.transfer.unsent().max(self.transfer.queued())
    }

    pub(super) fn has_been_sent(&self) -> bool {
        self.transfer.has_arrived() || self.is_repeat
    }

    /// The first of its limits that can be told by this `date`, and when that is reached.
    pub(super) fn first_limit(&self, date: Date) -> Option<(Moment, Limit)> {
        let moment = |time| date.now.moment_of(time);
        let last_epoch = self.last_epoch.filter(|_| date.is_settled && self.transfer.queued() > 0);
        let blocks = last_epoch.map(|last| (moment(date.epoch_length.end_of(last)), Limit::Blocks));
        // A clock that is wrong for a moment can pick a document that does not list the provider.
        let stranded = self.held_since.map(|since| {
            (moment(self.terms.time + STRANDED_LIMIT).max(since.plus(PROBATION)), Limit::Stranded)
        });
        let deadline = self.terms.deadline.map(|deadline| (moment(deadline), Limit::Deadline));
        let is_age_known = date.is_settled || !self.terms.is_dated;
        [stranded, deadline].into_iter().filter(|_| is_age_known).chain([blocks]).flatten().min()
    }

    /// Why it is given up, at this `limit`.
    pub(super) fn reason(&self, limit: Limit, takes_no_mail: bool) -> &'static str {
        // Other receipts come through the reply queue.
        let is_stuck = takes_no_mail && self.terms.purpose == Purpose::Named;
        match limit {
            Limit::Blocks => BLOCKS_EXPIRED,
            Limit::Stranded => STRANDED,
            Limit::Deadline if self.terms.receipt_name.is_some() && self.has_been_sent() => {
                if is_stuck {
                    RECEIPT_STUCK
                } else {
                    NO_RECEIPT
                }
            }
            Limit::Deadline => OUT_OF_TIME,
        }
    }

    /// Takes back its queued fragments, which could not be made into packets.
    pub(super) fn fail(&mut self, cause: &str, now: Moment) {
        self.transfer.withdraw(self.transfer.queued());
        let retries = self.failure.as_ref().map_or(0, |failure| failure.retries + 1);
        let retry_at = now.plus(FIRST_RETRY * (1 << retries.min(MOST_RETRIES)));
        let reason = format!("its packets cannot be made: {cause}");
        self.failure = Some(Failure { reason, retry_at, retries });
    }

    pub(super) fn shift_times(&mut self, shift: Shift) {
        self.terms.time = shift.apply(self.terms.time);
        self.terms.deadline = self.terms.deadline.map(|time| shift.apply(time));
        self.repeat_at = self.repeat_at.map(|time| shift.apply(time));
    }
}

impl Failure {
    pub(super) fn is_final(&self) -> bool {
        self.retries >= MOST_RETRIES
    }
}
