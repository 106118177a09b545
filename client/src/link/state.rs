//! What the link's sending and receiving both use.

use std::collections::VecDeque;
use std::time::Duration;

use loopmix_base::clock::Moment;
use loopmix_protocol::loops::Ledger;
use loopmix_protocol::user::{Cookie, Receipt};

use super::ready_queue::ReadyQueue;
use crate::exchange::Event;

#[derive(Default)]
pub(super) struct State {
    pub(super) ready: ReadyQueue,
    /// What the mail agent has not yet been told.
    pub(super) events: Vec<Event>,
    /// Whether the loops show that almost nothing gets through.
    pub(super) is_blocked: bool,
    pub(super) cookie: Cookie,
    /// The numbers of recent pulls and when they left, oldest first.
    pub(super) pulls: VecDeque<(u64, Moment)>,
    /// Loops sent since mail was last taken from the mailbox, or it was seen empty.
    pub(super) unfetched_loops: u32,
    /// For mail that is stored here, to go with the next pull.
    pub(super) receipts: Vec<Receipt>,
    /// The link counts as connected until this time. Each answer from the provider extends it.
    pub(super) connected_until: Option<Moment>,
    /// The loops in flight, each with the time at which it was sent.
    pub(super) loops: Ledger<Moment, Moment>,
}

/// How long a provider that serves may leave pulls unanswered.
pub(super) fn patience(pull_interval: Duration) -> Duration {
    3 * pull_interval + Duration::from_secs(1)
}

impl State {
    pub(super) fn answered(&mut self, now: Moment, pull_interval: Duration) {
        self.connected_until = Some(now.plus(patience(pull_interval)));
    }

    /// Holds mail back until the next answer.
    pub(super) fn disconnect(&mut self, now: Moment) {
        self.connected_until = self.connected_until.map(|until| until.min(now));
    }

    pub(super) fn is_connected(&self, now: Moment) -> bool {
        self.connected_until.is_some_and(|until| now < until)
    }
}
