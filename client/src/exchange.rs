//! The values that pass between the link and the mail agent, which know nothing else of each other.

use std::time::Duration;

use loopmix_base::clock::Moment;
use loopmix_protocol::Address;
use loopmix_protocol::loops::LoopId;
use loopmix_protocol::user::{Content, Missed, Receipt};

use crate::OutboxId;
use crate::mail::reply_block::Slot;
use crate::network_view::NetworkView;
use crate::repair::Fate;

/// A loop counts as lost after its delays, three pull intervals and this margin.
pub(crate) const LOOP_SLACK: Duration = Duration::from_secs(2);

/// What the link tells the mail agent.
pub(crate) struct Report {
    pub(crate) view: NetworkView,
    pub(crate) is_connected: bool,
    /// Those since the last report.
    pub(crate) events: Vec<Event>,
    pub(crate) mailbox: MailboxState,
}

/// What the provider's answers have said of the mailbox.
#[derive(Clone, Copy, Default)]
pub(crate) struct MailboxState {
    /// When it was last seen empty. A loop that was due before then is not waiting in it.
    pub(crate) emptied: Option<Moment>,
    /// The same for the reply queue. A provider of the first release has none.
    pub(crate) no_replies: Option<Moment>,
    /// The provider's totals.
    pub(crate) missed: Option<Missed>,
}

/// What the mail agent tells the link.
pub(crate) struct Update {
    pub(crate) fragments: Vec<Outgoing>,
    /// The messages whose fragments are no longer to be sent.
    pub(crate) recalled: Vec<OutboxId>,
    /// Whether the loops show that almost nothing gets through.
    pub(crate) is_blocked: bool,
    /// Whether the inbox takes no more mail, so that loops may be stuck behind that.
    pub(crate) is_inbox_full: bool,
    /// When the agent wants its next report, at the latest.
    pub(crate) next_report: Moment,
}

/// Pieces from the mailbox that are now on disk.
pub(crate) struct Stored {
    pub(crate) receipts: Vec<Receipt>,
    /// Whether any came from the mailbox proper, and not from the reply queue.
    pub(crate) has_mail: bool,
    pub(crate) loops: Vec<LoopId>,
    /// How many messages they have completed.
    pub(crate) messages: usize,
}

/// What has happened on the link.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Event {
    Departed(OutboxId, Moment),
    /// A fragment's packet could not be built, and the link has let go of all of that message.
    Unbuilt(OutboxId, Moment),
    /// Loops go by the time at which they left.
    LoopSent(Moment),
    LoopSettled(Moment, Fate),
    LoopsStopped,
}

/// One packet from the mailbox.
#[derive(Clone, Debug)]
pub(crate) struct Piece {
    pub(crate) content: Content,
    pub(crate) identifier: [u8; 16],
    pub(crate) payload: Vec<u8>,
}

/// How a fragment is to travel.
#[derive(Clone, Debug)]
pub(crate) enum Via {
    /// On a path that is drawn when it is sent. The body is sealed.
    Address(Address),
    /// Behind a reply block. The body is an encoded fragment.
    Block(Slot),
}

/// The most urgent first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Priority {
    /// Its blocks expire.
    Reply,
    Mail,
    /// Its message has most likely arrived already.
    Spare,
    /// Others can ask for any number of these, which must not slow anonymous mail.
    Receipt,
}

/// Fragments are sealed beforehand, so that sending one is the same work as sending cover.
#[derive(Clone, Debug)]
pub(crate) struct Outgoing {
    pub(crate) id: OutboxId,
    pub(crate) priority: Priority,
    pub(crate) via: Via,
    pub(crate) body: Vec<u8>,
}
