//! Says how the link is doing: in the status, in the outbox and in the log.

use std::time::Duration;

use log::Level;
use loopmix_base::clock::Now;
use loopmix_base::config::Role;
use loopmix_protocol::loops::LoopStatus;

use super::{Link, LogLine};
use crate::network_view::NetworkView;
use crate::{Delivery, OutboxEntry, Status};

/// A client that has just started is not yet expected to be connected.
const START_UP: Duration = Duration::from_secs(7);

const UNKNOWN_CAUSE: &str = "the provider does not answer: it is down or out of reach, or has \
    not registered this client's account key with `loopmix user add`";

impl Link {
    /// The status, less the mail agent's part and the clock's warning.
    pub(crate) fn status(&self, now: Now) -> Status {
        let view = self.view(now);
        let topology = view.topology();
        let problem = self.problem(now);
        let warnings = [view.catalog.problem(), view.catalog.shrinkage(view.epoch)];
        Status {
            role: Role::Client.to_string(),
            address: self.keys.address.to_string(),
            fingerprint: self.keys.address.fingerprint(),
            epoch: view.epoch.0,
            format: topology.map(|topology| topology.parameters().format.to_string()),
            link_version: view.provider().map(|provider| provider.link_format().version().0),
            link_v1_nodes: topology
                .iter()
                .flat_map(|topology| topology.names_on_first_version())
                .collect(),
            serving: problem.is_none(),
            problem,
            warnings: warnings.into_iter().flatten().collect(),
            received: self.received,
            forwarded: self.sent,
            dropped: self.losses.by_name().collect(),
            loops: LoopStatus::of(self.state.loops.tally(), &self.alarm, &self.latency),
            ..Status::default()
        }
    }

    /// What a message that has no outcome yet is waiting for, unless that is only its turn.
    pub(crate) fn why_waiting(&self, entry: &OutboxEntry, now: Now) -> Option<String> {
        let view = self.view(now);
        if let Some(problem) = self.problem(now) {
            return Some(problem);
        }
        let reason = if self.state.is_blocked {
            "it is held, because this client's loops show that almost nothing gets through"
        } else if self.state.ready.is_stranded(entry.id, view.topology()?) {
            "the topology does not list the recipient's provider"
        } else if entry.state == Delivery::Sent {
            "it awaits a receipt"
        } else if entry.packets_left == 0 {
            "it awaits the loops that left beside it"
        } else {
            return None;
        };
        Some(reason.into())
    }

    pub(super) fn diagnose(&mut self, view: &NetworkView) {
        let now = view.now.moment;
        match view.topology().zip(view.provider()) {
            Some((topology, provider)) if !self.state.is_connected(now) => {
                self.diagnosis.advance(provider, topology.parameters().clients.pull_interval, now)
            }
            _ => self.diagnosis.reset(),
        }
    }

    pub(super) fn change_of_problem(&mut self, now: Now) -> Option<LogLine> {
        let problem = self.problem(now);
        let line = match &problem {
            _ if self.logged_problem.as_ref() == Some(&problem) => return None,
            None => (Level::Info, "connected to the provider".into()),
            Some(_) if now.moment < self.started.plus(START_UP) => return None,
            Some(problem) => (Level::Warn, format!("not connected: {problem}")),
        };
        self.logged_problem = Some(problem);
        Some(line)
    }

    /// Why the client cannot send or receive now, if it cannot.
    fn problem(&self, now: Now) -> Option<String> {
        let view = self.view(now);
        let cause_of_silence = || {
            let cause = self.hold_up(now.moment).or_else(|| self.diagnosis.cause.clone());
            let cause = cause.or_else(|| view.catalog.clock_problem(now));
            cause.unwrap_or_else(|| UNKNOWN_CAUSE.into())
        };
        let is_silent = !self.state.is_connected(now.moment);
        view.problem(now).or_else(|| is_silent.then(cause_of_silence))
    }
}
