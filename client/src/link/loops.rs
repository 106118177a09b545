//! Decides what became of each loop.

use std::time::Duration;

use log::Level;
use loopmix_base::clock::Moment;
use loopmix_protocol::loops::LoopId;

use super::{Link, LogLine};
use crate::exchange::Event;
use crate::repair::Fate;

/// The longest that a backlog in the mailbox can postpone counting a loop as lost.
const MAX_BACKLOG: Duration = Duration::from_secs(600);

const STOPPED: &str = "this client's loops have stopped returning, so its mail may be blocked too";
const RETURNING: &str = "this client's loops are returning again";

impl Link {
    pub(super) fn loop_returned(&mut self, id: LoopId, now: Moment) {
        if let Some(&mut left) = self.state.loops.returned(id) {
            let fate = self.unless_doubtful(Fate::Returned, left);
            self.state.events.push(Event::LoopSettled(left, fate));
            self.latency.saturating_record(now.since(left).as_micros() as u64);
        }
    }

    /// Feeds each loop's outcome to the alarm. One that may be behind other mail is not yet lost.
    pub(super) fn resolve_loops(&mut self, now: Moment) -> Vec<LogLine> {
        if self.is_inbox_full {
            self.state.events.push(Event::LoopsStopped);
        }
        let emptied = self.mailbox.emptied;
        let drained_at = emptied.unwrap_or_default().max(now.minus(MAX_BACKLOG));
        let is_connected = self.state.is_connected(now);
        let horizon = if is_connected { drained_at } else { now };
        let is_backlogged = is_connected && emptied.is_none_or(|at| at < drained_at);
        let mut lines = Vec::new();
        while let Some((returned, left)) = self.state.loops.next_verdict(horizon) {
            if !returned {
                let fate = if is_backlogged {
                    Fate::Unknown
                } else {
                    self.unless_doubtful(Fate::Lost, left)
                };
                self.state.events.push(Event::LoopSettled(left, fate));
            }
            match (self.alarm.record(returned), self.alarm.is_raised()) {
                (true, true) => lines.push((Level::Warn, STOPPED.into())),
                (true, false) => lines.push((Level::Info, RETURNING.into())),
                (false, _) => {}
            }
        }
        lines
    }

    /// A flood at our address must not pass for loss, which would hold anonymous mail up. Returns
    /// from such a time are left out too, or the loss would look too low.
    fn unless_doubtful(&self, fate: Fate, left: Moment) -> Fate {
        let is_doubtful = self.is_inbox_full || self.refused_at.is_some_and(|at| at > left);
        if is_doubtful { Fate::Unknown } else { fate }
    }
}
