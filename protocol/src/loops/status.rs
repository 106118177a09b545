//! What every role reports of its loops.

use crate::histogram::Distribution;
use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use crate::loops::alarm::Alarm;
use crate::loops::ledger::Tally;

/// How a sender's loops fare.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct LoopStatus {
    /// Loops sent.
    pub sent: u64,
    /// Loops that came back in time.
    pub returned: u64,
    /// Loops that did not.
    pub lost: u64,
    /// Whether too few are returning. For a client, that is fewer than half of the last twenty.
    pub alarm: bool,
    /// Round trips. A client's include the wait for a pull, and a node's include its own delay.
    pub latency_us: Distribution,
}

impl LoopStatus {
    #[doc(hidden)]
    pub fn of(tally: Tally, alarm: &Alarm, latency_us: &Histogram<u64>) -> Self {
        Self {
            sent: tally.sent,
            returned: tally.returned,
            lost: tally.lost,
            alarm: alarm.is_raised(),
            latency_us: Distribution::of(latency_us),
        }
    }
}
