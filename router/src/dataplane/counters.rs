//! One worker's packet counters, which other threads read without disturbing it.

use std::sync::Arc;

use crossbeam_utils::CachePadded;
use hdrhistogram::Histogram;
use loopmix_protocol::histogram::new_histogram;

use super::counter::Counter;
use super::drop_reason::DropReason;
use super::lateness::Lateness;
use super::stage::Stage;

/// Padded, so that no two workers write to one cache line.
pub type SharedCounters = Arc<CachePadded<Counters>>;

/// Between batches, `received + originated = forwarded + delivered + held + dropped`.
#[derive(Debug)]
pub struct Counters {
    pub received: Counter,
    pub originated: Counter,
    pub forwarded: Counter,
    pub delivered: Counter,
    pub held: Counter,
    /// The part of `held` that is yet to be unwrapped.
    pub waiting: Counter,
    /// How long frames have waited for the driver with none being sent.
    pub send_blocked_millis: Counter,
    /// Turns of the owner's loop.
    pub heartbeat: Counter,
    /// Datagrams of a provider's answers, which are no packets and so not in the sum above.
    pub answers_sent: Counter,
    pub answers_lost: Counter,
    /// Packets given to another worker, and those taken from one.
    pub handed_over: Counter,
    pub taken_over: Counter,
    /// The time spent on packets, as against waiting or polling for them.
    pub stage_nanos: [Counter; Stage::NAMES.len()],
    /// The part of that time that went on empty SIMD lanes, which more traffic would fill for free.
    pub empty_lane_nanos: Counter,
    pub(crate) lateness: Lateness,
    dropped: [Counter; DropReason::ALL.len()],
}

impl Default for Counters {
    fn default() -> Self {
        Self {
            received: Counter::default(),
            originated: Counter::default(),
            forwarded: Counter::default(),
            delivered: Counter::default(),
            held: Counter::default(),
            waiting: Counter::default(),
            send_blocked_millis: Counter::default(),
            heartbeat: Counter::default(),
            answers_sent: Counter::default(),
            answers_lost: Counter::default(),
            handed_over: Counter::default(),
            taken_over: Counter::default(),
            stage_nanos: Default::default(),
            empty_lane_nanos: Counter::default(),
            lateness: Lateness::default(),
            dropped: std::array::from_fn(|_| Counter::default()),
        }
    }
}

impl Counters {
    /// Of all packets that `workers` have sent, in microseconds.
    pub fn lateness(workers: &[SharedCounters]) -> Histogram<u64> {
        let mut lateness = new_histogram();
        workers.iter().for_each(|worker| worker.lateness.add_to(&mut lateness));
        lateness
    }

    #[inline]
    pub fn dropped(&self, reason: DropReason) -> &Counter {
        &self.dropped[reason as usize]
    }
}
