//! One message that is being sent.

use std::time::{Duration, SystemTime};

use crate::Delivery;
use crate::exchange::Priority;
use crate::repair::{Checkpoint, Transfer};
use crate::store::outbox::{Purpose, Terms};

/// How long a message may wait for its recipient's provider to be listed again.
const STRANDED_LIMIT: Duration = Duration::from_secs(7 * 86_400);

const NO_RECEIPT: &str = "no receipt came within the time limit: the recipient is \
                          offline, has no room, or gives this sender no receipts";
const STRANDED: &str = "it is a week old, and the topology does not list the recipient's provider";
const OUT_OF_TIME: &str = "it could not be sent within the time limit";
const BLOCKS_EXPIRED: &str = "its reply blocks expired before it could be sent";

pub(super) struct Active {
    pub(super) terms: Terms,
    pub(super) count: usize,
    pub(super) transfer: Transfer,
    pub(super) saved: Checkpoint,
    pub(super) has_expired: bool,
    /// Set once it has asked for a receipt.
    pub(super) repeat_at: Option<SystemTime>,
    pub(super) is_repeat: bool,
}

impl Active {
    pub(super) fn priority(&self) -> Priority {
        match self.terms.purpose {
            Purpose::Reply => Priority::Reply,
            Purpose::Receipt => Priority::Receipt,
            _ if self.transfer.has_arrived() => Priority::Spare,
            _ => Priority::Mail,
        }
    }

    /// The packets that it is known to need still, spares and receipts aside.
    pub(super) fn packets_left(&self) -> usize {
        let unsent = self.count.saturating_sub(self.transfer.sent());
        let can_wait = self.priority() > Priority::Mail || self.transfer.has_arrived();
        if can_wait { 0 } else { unsent.max(self.transfer.queued()) }
    }

    /// Its outcome and the reason, if it must stop before it has finished.
    pub(super) fn early_end(
        &self,
        wall: SystemTime,
        is_stranded: bool,
    ) -> Option<(Delivery, Option<&'static str>)> {
        let is_overdue = self.terms.deadline.is_some_and(|deadline| wall >= deadline);
        let is_abandoned = is_stranded && wall >= self.terms.time + STRANDED_LIMIT;
        let has_been_sent = self.transfer.has_arrived() || self.is_repeat;
        let reason = match self.terms.receipt_name {
            _ if self.has_expired => BLOCKS_EXPIRED,
            _ if !is_overdue && !is_abandoned => return None,
            None if has_been_sent => return Some((Delivery::Sent, None)),
            _ if is_abandoned => STRANDED,
            Some(_) if has_been_sent => NO_RECEIPT,
            _ => OUT_OF_TIME,
        };
        Some((Delivery::GivenUp, Some(reason)))
    }
}
