//! Tells the outbox what has happened on the link, and the link what is to be sent next.

use std::mem::take;
use std::time::Duration;

use anyhow::Result;
use loopmix_base::clock::Moment;
use loopmix_protocol::Parameters;

use super::MailAgent;
use crate::OutboxId;
use crate::exchange::{LOOP_SLACK, Report, Update};
use crate::message_store::Conditions;
use crate::repair::Timing;
use crate::status::Loss;

/// The least time from one review of the messages to the next, unless a datagram comes.
const REVIEW_INTERVAL: Duration = Duration::from_millis(100);

/// Among this many loops' worth of time, there is almost surely a loop.
const LOOPS_AWAITED: f64 = 10.0;
const LONGEST_WAIT_FOR_A_LOOP: Duration = Duration::from_secs(60);

/// The directory takes at least 3 minutes to leave out a provider that is down, or less if epochs are
/// short. Looking back much further would let a change of the listing call up old mail.
const LONGEST_NOTICE: Duration = Duration::from_secs(300);
const EPOCHS_OF_NOTICE: u32 = 3;

impl MailAgent {
    /// Moves every message on.
    pub(crate) fn handle_report(&mut self, report: Report) {
        if let Err(cause) = self.dispatch(report, None) {
            self.note_store_problem(&cause);
        }
    }

    /// Gives a message that has just been queued its first step.
    pub(crate) fn start_sending(&mut self, id: OutboxId, report: Report) {
        // The message is safe on disk, and the next review tries again and reports any error.
        let _ = self.dispatch(report, Some(id));
    }

    /// Stores how far the messages have come, before the client stops.
    pub(crate) fn save(&mut self, last: Report) -> Result<()> {
        self.store.transfers.apply(last.events);
        self.store.save_progress()
    }

    pub(crate) fn poll_update(&mut self, now: Moment) -> Update {
        let is_inbox_full = self.takes_no_mail(now);
        let transfers = &mut self.store.transfers;
        let mut next_report = self.maintenance.next_check_after(now);
        if let Some(review) = transfers.next_review(now) {
            next_report = next_report.min(review.max(now.plus(REVIEW_INTERVAL)));
        }
        Update {
            fragments: take(&mut transfers.made),
            recalled: take(&mut transfers.recalled),
            is_blocked: transfers.history.is_blocked(),
            is_inbox_full,
            next_report,
        }
    }

    fn dispatch(&mut self, report: Report, only: Option<OutboxId>) -> Result<()> {
        let Report { view, is_connected, events, mailbox } = report;
        self.mailbox = mailbox;
        let is_connected = is_connected && view.topology().is_some();
        self.is_connected = is_connected;
        self.store.transfers.apply(events);
        let dated = if is_connected { self.store.follow_clock(view.now) } else { Ok(()) };

        let coming = view.coming_topologies();
        let mut parameters =
            coming.first().map(|topology| topology.parameters().clone()).unwrap_or_default();
        parameters.clients = self.config.traffic(parameters.clients);
        let conditions = Conditions {
            date: self.store.calendar.read(view.now),
            is_connected,
            takes_no_mail: self.takes_no_mail(view.now.moment),
            timing: timing(&parameters),
            round_trip: 2 * mean_path_delay(&parameters) + parameters.clients.pull_interval,
            coming: &coming,
        };
        let advanced = self.store.advance(&conditions, only);
        self.losses.add(Loss::ReplyExpired, take(&mut self.store.transfers.expired_replies));
        dated.and(advanced)
    }
}

fn mean_path_delay(parameters: &Parameters) -> Duration {
    parameters.mean_delay * (u32::from(parameters.layers) + 1)
}

fn timing(parameters: &Parameters) -> Timing {
    let overlap = 2 * mean_path_delay(parameters);
    // At a loop rate of zero there is nothing to wait for.
    let next_loop = Duration::try_from_secs_f64(LOOPS_AWAITED / parameters.clients.loop_rate.get());
    let next_loop = next_loop.unwrap_or_default().min(LONGEST_WAIT_FOR_A_LOOP);
    Timing {
        overlap,
        patience: 2 * overlap + next_loop + 3 * parameters.clients.pull_interval + LOOP_SLACK,
        is_fixed: false,
        notice: LONGEST_NOTICE.min(EPOCHS_OF_NOTICE * parameters.epoch.get()),
    }
}
