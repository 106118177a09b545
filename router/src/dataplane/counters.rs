//! One worker's account of its packets, which other threads read without disturbing it.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::drop_reason::DropReason;
use super::lateness::Lateness;
use super::stage::Stage;

/// A number with one writer, so that updating it needs no locked instruction.
#[derive(Debug, Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    pub(crate) fn add(&self, amount: usize) {
        self.set(self.get().wrapping_add(amount as u64));
    }

    pub(crate) fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// Between batches, `received + originated = forwarded + delivered + held + dropped`.
///
/// Aligned so that no two workers write to one cache line, or to a pair that is fetched together.
#[derive(Debug)]
#[repr(align(128))]
pub(crate) struct Counters {
    pub(crate) received: Counter,
    pub(crate) originated: Counter,
    pub(crate) forwarded: Counter,
    pub(crate) delivered: Counter,
    pub(crate) held: Counter,
    /// The part of `held` that is yet to be unwrapped.
    pub(crate) waiting: Counter,
    /// How long frames have waited for the driver with none being sent.
    pub(crate) send_blocked_millis: Counter,
    /// Turns of the owner's loop.
    pub(crate) pulse: Counter,
    /// Packets given to a provider's desk, and those that came back. The desk accounts for the rest.
    pub(crate) handed_over: Counter,
    pub(crate) taken_back: Counter,
    /// The time spent on packets, as against waiting or polling for them.
    pub(crate) stage_nanos: [Counter; Stage::NAMES.len()],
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
            pulse: Counter::default(),
            handed_over: Counter::default(),
            taken_back: Counter::default(),
            stage_nanos: Default::default(),
            lateness: Lateness::default(),
            dropped: std::array::from_fn(|_| Counter::default()),
        }
    }
}

impl Counters {
    pub(crate) fn dropped(&self, reason: DropReason) -> &Counter {
        &self.dropped[reason as usize]
    }

    /// The packets whose end is recorded here, other than by forwarding.
    pub(crate) fn settled(&self) -> u64 {
        self.delivered.get() + self.dropped.iter().map(Counter::get).sum::<u64>()
    }
}
