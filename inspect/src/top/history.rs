//! The node's last two answers, from which rates are taken.

use std::time::{Duration, Instant};

use anyhow::Result;
use loopmix_router::Status;

/// An answer that is this much overdue shows a node that hangs.
const PATIENCE: Duration = Duration::from_secs(2);

pub(super) struct History {
    interval: Duration,
    began: Instant,
    /// Both are from one run of the node, and the newer is last.
    answers: Vec<(Instant, Status)>,
    failure: Option<String>,
}

impl History {
    pub(super) fn new(interval: Duration) -> Self {
        Self { interval, began: Instant::now(), answers: Vec::new(), failure: None }
    }

    pub(super) fn record(&mut self, time: Instant, answer: Result<Status>) {
        self.failure = answer.as_ref().err().map(|cause| format!("{cause:#}"));
        let before = self.answers.pop().filter(|(then, before)| {
            // A restart between two answers shows as an uptime that has not kept pace.
            let expected = before.uptime_seconds + (time - *then).as_secs();
            answer.as_ref().is_ok_and(|now| {
                now.uptime_seconds + 1 >= expected && now.received >= before.received
            })
        });
        self.answers = before.into_iter().chain(answer.map(|status| (time, status))).collect();
    }

    /// The node's state, or why that is not known. Figures that have gone stale are never shown.
    pub(super) fn status(&self, now: Instant) -> Result<&Status, &str> {
        let heard = self.answers.last().map_or(self.began, |(time, _)| *time);
        match (&self.failure, self.answers.last()) {
            (Some(failure), _) => Err(failure),
            _ if now > heard + self.interval + PATIENCE => Err("the node does not answer"),
            (None, last) => last.map(|(_, status)| status).ok_or("asking the node"),
        }
    }

    /// How much `counter` has grown in a second, once that is known.
    pub(super) fn rate(&self, counter: impl Fn(&Status) -> Option<u64>) -> Option<f64> {
        let [(then, before), (time, now)] = &self.answers[..] else { return None };
        Some(counter(now)?.saturating_sub(counter(before)?) as f64 / (*time - *then).as_secs_f64())
    }
}
