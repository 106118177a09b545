//! Noticing a call of the store that does not return, as on a hung disk. The thread that made it
//! cannot say so.

use std::time::Duration;

use loopmix_base::clock::Moment;

use super::stats::{ProviderStats, Trouble};
use crate::store::Location;

const STALLED: Duration = Duration::from_secs(3);

/// No more than this counts between two looks, so that a pause of the whole process accuses nobody.
const LONGEST_STEP: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(super) struct StallWatch {
    last_look: Moment,
    /// The writer's count and the reader's, each with how long it has stood.
    counts: [(u64, Duration); 2],
}

impl StallWatch {
    /// Raises the alarm, or ends it.
    pub(super) fn look(&mut self, stats: &ProviderStats, store: &Location, now: Moment) {
        let step = now.since(std::mem::replace(&mut self.last_look, now)).min(LONGEST_STEP);
        let calls = stats.reader_calls.get();
        // A thread's own account of its trouble says more.
        let threads = [
            ("writer", stats.writer.heartbeat.get(), !stats.has(Trouble::Writing)),
            ("reader", calls, calls % 2 == 1 && !stats.has(Trouble::Reading)),
        ];
        let mut stalled = None;
        for ((last, stood), (name, count, is_watched)) in self.counts.iter_mut().zip(threads) {
            *stood = if is_watched && count == *last { *stood + step } else { Duration::ZERO };
            *last = count;
            stalled = stalled.or((*stood >= STALLED).then_some(name));
        }
        let suspect = if store.url.is_some() { "the server" } else { "its disk" };
        let problem = |name| {
            format!(
                "{store} has kept the store {name} waiting for over {STALLED:?}; check {suspect}"
            )
        };
        stats.report(Trouble::Stall, stalled.map(problem));
    }
}
