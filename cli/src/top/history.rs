//! Keeps the node's last two statuses, and computes rates from their difference.

use std::time::{Duration, Instant};

use anyhow::Result;
use loopmix_node::Status;

/// A node whose answer is overdue by this much is taken to hang.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);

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
            // A restart between two answers shows as an uptime that has grown too little.
            let expected = before.uptime_seconds + (time - *then).as_secs();
            answer.as_ref().is_ok_and(|now| {
                now.uptime_seconds + 1 >= expected && now.received >= before.received
            })
        });
        self.answers = before.into_iter().chain(answer.map(|status| (time, status))).collect();
    }

    /// The node's state, or why that is not known. Figures that have gone stale are never shown.
    pub(super) fn status(&self, now: Instant) -> Result<&Status, &str> {
        let last_answer = self.answers.last().map_or(self.began, |(time, _)| *time);
        match (&self.failure, self.answers.last()) {
            (Some(failure), _) => Err(failure),
            _ if now > last_answer + self.interval + ANSWER_TIMEOUT => {
                Err("the node does not answer")
            }
            (None, last) => last.map(|(_, status)| status).ok_or("asking the node"),
        }
    }

    /// The growth of `counter` per second, or `None` until there are two answers.
    pub(super) fn rate(&self, counter: impl Fn(&Status) -> Option<u64>) -> Option<f64> {
        let [(then, before), (time, now)] = &self.answers[..] else { return None };
        Some(counter(now)?.saturating_sub(counter(before)?) as f64 / (*time - *then).as_secs_f64())
    }
}
