//! Batching with a timeout: how long packets wait for others, and how much of that counts as delay.
//!
//! A lone packet costs as much as a whole vector of them, so a batch gathers for a small share of the
//! mean delay. Delays are exponential, so only about that share of packets leaves late for it.
//!
//! A longer wait, as under overload, must not count towards a delay. Packets would have outlived
//! their delays before the unwrap, and would leave in the order that they came.

use std::time::Duration;

use loopmix_clock::Moment;

use crate::dataplane::backend::BATCH;

/// Traffic that is too thin to fill a vector in this time leaves the core idle anyway.
const LONGEST_GATHERING: Duration = Duration::from_millis(10);

/// The wait beyond the gathering that still counts towards a delay, as a share of the mean delay.
const QUEUEING_SHARE: f64 = 0.01;

pub(super) struct Gathering {
    share: f64,
    /// The earliest arrival since the fair queue was last empty.
    since: Moment,
}

impl Gathering {
    pub(super) fn new(share: f64) -> Self {
        Self { share, since: Moment::default() }
    }

    /// Notes a packet that joins `waiting` others.
    pub(super) fn note(&mut self, arrival: Moment, waiting: usize) {
        self.since = if waiting == 0 { arrival } else { self.since.min(arrival) };
    }

    /// When a batch of the `waiting` packets is to be unwrapped, if there are any.
    pub(super) fn ends(&self, waiting: usize, mean_delay: Duration) -> Option<Moment> {
        match waiting {
            0 => None,
            BATCH.. => Some(self.since),
            _ => Some(self.since.plus(self.timeout(mean_delay))),
        }
    }

    /// The earliest start for the delay of a packet whose unwrap begins `now`.
    pub(super) fn earliest_start(&self, now: Moment, mean_delay: Duration) -> Moment {
        let allowance = self.timeout(mean_delay) + mean_delay.mul_f64(QUEUEING_SHARE);
        Moment::default().plus(now.since(Moment::default()).saturating_sub(allowance))
    }

    fn timeout(&self, mean_delay: Duration) -> Duration {
        mean_delay.mul_f64(self.share).min(LONGEST_GATHERING)
    }
}
