//! Batching with a timeout: how long packets wait for others, and how much of that counts as delay.
//!
//! A lone packet costs as much as a whole vector of them, so packets wait for a vector to fill, for
//! up to a small share of the mean delay. Delays are exponential, so only about that share of
//! packets leaves late for it.
//!
//! A longer wait, as under overload, must not count towards a delay. Packets would have outlived
//! their delays before the unwrap, and would leave in the order that they came.

use std::time::Duration;

use loopmix_base::clock::Moment;

use super::Packet;
use crate::dataplane::backend::BATCH;
use crate::dataplane::fair_queue::FairQueue;

/// Traffic that is too thin to fill a vector in this time leaves the core idle anyway.
const LONGEST_GATHERING: Duration = Duration::from_millis(10);

/// The wait beyond the gathering that still counts towards a delay, as a share of the mean delay.
const QUEUEING_SHARE: f64 = 0.01;

pub(super) struct Gathering {
    /// The timeout, as a share of the mean delay.
    pub(super) share: f64,
    /// The packets in a vector.
    pub(super) lanes: usize,
}

impl Gathering {
    /// When the next batch is to be unwrapped, if any packet waits.
    pub(super) fn ends(&self, queue: &FairQueue<Packet>, mean_delay: Duration) -> Option<Moment> {
        if queue.len() >= self.lanes {
            return Some(Moment::default());
        }
        let oldest = queue.heads().map(|packet| packet.arrival).min()?;
        Some(oldest.plus(self.timeout(mean_delay)))
    }

    /// How many of the `waiting` packets that batch takes: whole vectors, if there are any.
    pub(super) fn batch_size(&self, waiting: usize) -> usize {
        let gathers = self.share > 0.0 && waiting >= self.lanes;
        let left_over = if gathers { waiting % self.lanes } else { 0 };
        (waiting - left_over).min(BATCH)
    }

    /// The earliest start for the delay of a packet whose unwrap has ended `now`. Counted from its
    /// beginning, a long batch would release its shortest delays in one burst.
    pub(super) fn earliest_start(&self, now: Moment, mean_delay: Duration) -> Moment {
        now.minus(self.timeout(mean_delay) + mean_delay.mul_f64(QUEUEING_SHARE))
    }

    fn timeout(&self, mean_delay: Duration) -> Duration {
        mean_delay.mul_f64(self.share).min(LONGEST_GATHERING)
    }
}
