//! Tells the outbox what has happened on the link, and the link what is to be sent next.

use std::mem::take;
use std::time::Duration;

use anyhow::Result;
use loopmix_base::clock::Moment;
use loopmix_protocol::Parameters;

use super::MailAgent;
use crate::OutboxId;
use crate::exchange::{Event, LOOP_SLACK, Report, Update};
use crate::message_store::Conditions;
use crate::repair::Timing;
use crate::status::Loss;

/// How often the messages are reviewed while there are any.
const REVIEW_INTERVAL: Duration = Duration::from_millis(100);

/// Among this many loops' worth of time, there is almost surely a loop.
const LOOPS_AWAITED: f64 = 10.0;
const LONGEST_WAIT_FOR_A_LOOP: Duration = Duration::from_secs(60);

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
        let transfers = &mut self.store.transfers;
        let mut next_report = self.maintenance.next_check_after(now);
        if !transfers.is_empty() {
            next_report = next_report.min(now.plus(REVIEW_INTERVAL));
        }
        Update {
            fragments: take(&mut transfers.made),
            ended: take(&mut transfers.ended),
            is_blocked: transfers.history.is_blocked(),
            is_inbox_full: self.is_inbox_full,
            next_report,
        }
    }

    fn dispatch(&mut self, report: Report, only: Option<OutboxId>) -> Result<()> {
        let Report { view, is_connected, events, stranded, mailbox } = report;
        self.mailbox = mailbox;
        self.is_connected = is_connected;
        let expired = events.iter().filter(|event| matches!(event, Event::Expired(_))).count();
        self.losses.add(Loss::ReplyExpired, expired as u64);
        self.store.transfers.apply(events);
        if let Some(stranded) = stranded {
            self.store.transfers.stranded = stranded;
        }

        let coming = view.coming_topologies();
        let mut parameters =
            coming.first().map(|topology| topology.parameters().clone()).unwrap_or_default();
        parameters.clients = self.config.traffic(parameters.clients);
        let conditions = Conditions {
            now: view.now.moment,
            wall: view.now.wall,
            epoch: view.epoch,
            is_connected,
            timing: timing(&parameters),
            round_trip: 2 * mean_path_delay(&parameters) + parameters.clients.pull_interval,
            coming: &coming,
        };
        self.store.advance(&conditions, only)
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
    }
}
