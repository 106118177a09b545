//! Where a worker's time goes.

use super::counters::Counters;
use super::time::{Moment, Stopwatch};

/// The steps of a packet's life, as far as they are timed apart.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Stage {
    Receive,
    OpenLink,
    Unwrap,
    ReplayCheck,
    SealAndHold,
    Release,
    Send,
}

impl Stage {
    /// By the order above. The names are public.
    pub(crate) const NAMES: [&str; 7] =
        ["receive", "open_link", "unwrap", "replay_check", "seal_and_hold", "release", "send"];
}

/// Times one turn of a worker's loop. It costs a clock reading for each stage of each batch.
pub(crate) struct Laps {
    stopwatch: Stopwatch,
    last: Moment,
    nanos: [usize; Stage::NAMES.len()],
}

impl Laps {
    pub(crate) fn start(stopwatch: Stopwatch) -> Self {
        Self { stopwatch, last: stopwatch.now(), nanos: Default::default() }
    }

    /// Charges the time since the last call to `stage`, and returns the time now.
    pub(crate) fn end(&mut self, stage: Stage) -> Moment {
        let now = self.stopwatch.now();
        self.nanos[stage as usize] += now.since(self.last).as_nanos() as usize;
        self.last = now;
        now
    }

    pub(crate) fn commit(self, counters: &Counters) {
        counters.stage_nanos.iter().zip(self.nanos).for_each(|(total, nanos)| total.add(nanos));
    }
}
