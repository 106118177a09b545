//! When the authorities vote, and on which documents. All of it follows from the wall clock, so no
//! authority needs to lead.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use loopmix_base::clock::Moment;
use loopmix_protocol::{DocumentId, EpochLength, Revision};

use crate::archive::Archive;
use crate::config::AuthorityConfig;

/// The three steps of a round, and a pause as long as one of them.
const STEPS_PER_ROUND: u32 = 4;
const STEPS_PER_EPOCH: u32 = 32;
const SHORTEST_STEP: Duration = Duration::from_millis(100);
const LONGEST_STEP: Duration = Duration::from_secs(2);

/// What the authorities fetch from each other, in the order of a round.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Step {
    Vote,
    Relay,
    Signatures,
}

impl Step {
    pub(crate) const ALL: [Self; 3] = [Self::Vote, Self::Relay, Self::Signatures];

    fn name(self) -> &'static str {
        ["vote", "relay", "signatures"][self as usize]
    }

    pub(crate) fn path(self, round: u64) -> String {
        format!("/rounds/{round}/{}", self.name())
    }

    /// The reverse of [`path`](Self::path).
    pub(crate) fn from_path(path: &str) -> Option<(u64, Self)> {
        let (round, name) = path.strip_prefix("/rounds/")?.split_once('/')?;
        Some((round.parse().ok()?, Self::ALL.into_iter().find(|step| step.name() == name)?))
    }
}

/// The rounds of voting, which are numbered from 1970.
#[derive(Clone, Copy)]
pub(crate) struct Rounds {
    step_millis: u64,
}

impl Rounds {
    pub(crate) fn new(epoch: EpochLength) -> Self {
        let step = (epoch.get() / STEPS_PER_EPOCH).clamp(SHORTEST_STEP, LONGEST_STEP);
        Self { step_millis: step.as_millis() as u64 }
    }

    /// The first round that starts after `time`.
    pub(crate) fn after(self, time: SystemTime) -> u64 {
        let millis = time.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64;
        millis / (self.step_millis * u64::from(STEPS_PER_ROUND)) + 1
    }

    pub(crate) fn start_of(self, round: u64) -> SystemTime {
        UNIX_EPOCH + Duration::from_millis(round * self.step_millis * u64::from(STEPS_PER_ROUND))
    }

    /// When `step` ends, in a round that `began` then. A step of the wall clock cannot move that.
    pub(crate) fn end_of(self, step: Step, began: Moment) -> Moment {
        began.plus(self.step() * (step as u32 + 1))
    }

    pub(crate) fn step(self) -> Duration {
        Duration::from_millis(self.step_millis)
    }
}

/// The documents that are due at `time`, and that the `archive` does not have whole.
pub(crate) fn due(
    config: &AuthorityConfig,
    archive: &Archive,
    time: SystemTime,
) -> Vec<DocumentId> {
    let length = config.parameters.epoch;
    let current = length.epoch_at(time);
    let is_due = |id: DocumentId| {
        let start = length.start_of(id.epoch);
        let early = Revision::Early.of(id.epoch);
        match archive.topology(early) {
            _ if id == early => true,
            _ if time < start - length.revision_lead() => false,
            // A revision cannot change the parameters, and its nodes must fit their layers.
            Some(early) => {
                time < start + length.revision_lead()
                    && early.parameters().layers == config.parameters.layers
            }
            // The early document is lost, or the authorities' signatures went to different ones.
            None => !archive.may_sign(early),
        }
    };
    // With others, an authority still votes on what it may not sign, so that they can.
    let can_help = |id| archive.may_sign(id) || archive.quorum().size() > 1;
    let ids = DocumentId::all(current, current.plus(config.epochs_ahead()));
    ids.filter(|&id| is_due(id) && !archive.is_complete(id) && can_help(id)).collect()
}

/// From `time` to the next start of an epoch, or of the time for its revision.
pub(crate) fn until_more_is_due(length: EpochLength, time: SystemTime) -> Duration {
    let until_edge =
        |from| length.end_of(length.epoch_at(from)).duration_since(from).unwrap_or_default();
    until_edge(time).min(until_edge(time + length.revision_lead()))
}

#[cfg(test)]
mod tests {
    use loopmix_protocol::Epoch;

    use super::*;

    #[test]
    fn an_idle_authority_wakes_for_the_revision_and_for_the_next_epoch() {
        let length = EpochLength::DEFAULT;
        for (second, wait) in [(0, 1140), (1139, 1), (1140, 60), (1199, 1)] {
            let time = length.start_of(Epoch(7)) + Duration::from_secs(second);
            assert_eq!(until_more_is_due(length, time), Duration::from_secs(wait));
        }
    }
}
