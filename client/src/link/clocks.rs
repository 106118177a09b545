//! What the link does and says when the host's clock or the provider's is wrong.

use std::time::{Duration, SystemTime};

use loopmix_base::clock::{Moment, Now, describe_gap};
use loopmix_protocol::user::FRESHNESS;
use loopmix_protocol::{Epoch, Parameters};

use super::network_time::{Reading, apart};
use super::state::patience;
use super::{BURST, Link};

/// A clock that is further off than this is worth a warning.
const CLOCK_WARNING: Duration = Duration::from_secs(5);

const JUMPED: &str =
    "this host has slept or its clock has jumped, and the provider has not answered since";

impl Link {
    /// After a jump the provider may refuse our packets as stale, so mail waits for its answer.
    pub(super) fn watch_clock(&mut self, now: Now) {
        if self.time.watch(now) {
            // An answer that has waited through a sleep would set the clock back.
            self.state.pulls.clear();
            self.state.disconnect(now.moment);
            self.diagnosis.conclude(JUMPED.into());
            self.timeout = self.timeout.min(now.moment.plus(BURST));
        }
    }

    /// Tries the other clock, if the provider has been silent for long enough.
    pub(super) fn doubt_clock(&mut self, now: Moment) {
        if let Some(parameters) = self.parameters().filter(|_| !self.state.is_connected(now)) {
            self.time.take_turns(patience(parameters.clients.pull_interval), now);
        }
    }

    /// Takes the time from an answer under the key of `epoch`. Returns whether it makes sense.
    ///
    /// A provider keeps its keys through a jump of its clock, and so can give a time at which that
    /// key is not valid. No mix would take a packet of that time, so it is not followed.
    pub(super) fn follow_provider(
        &mut self,
        reading: &Reading,
        epoch: Epoch,
        parameters: &Parameters,
        now: Now,
    ) -> bool {
        let valid = parameters.validity(epoch);
        let makes_sense =
            (valid.start - FRESHNESS..valid.end + FRESHNESS).contains(&reading.theirs);
        if makes_sense {
            self.time.follow(reading, parameters.key_lifetime(), now);
        } else {
            self.state.disconnect(now.moment);
            self.diagnosis.conclude(self.blame(reading.theirs, now));
        }
        makes_sense
    }

    /// Says so if the provider's clock, which shows `theirs`, is far enough off to explain silence.
    pub(super) fn clock_problem(&self, theirs: SystemTime, now: Now) -> Option<String> {
        let tolerated = self.parameters()?.clock_skew.max(FRESHNESS);
        (self.time.distance_to(theirs, now) > tolerated).then(|| self.blame(theirs, now))
    }

    pub(crate) fn clock_warning(&self, now: Now) -> Option<String> {
        let theirs = self.time.apply(now).wall;
        (apart(theirs, now.wall) > CLOCK_WARNING).then(|| {
            let blame = self.blame(theirs, now);
            format!("{blame}; meanwhile the client takes its time from the provider's clock")
        })
    }

    /// Says which clock is wrong, with the directory's server as a witness.
    fn blame(&self, theirs: SystemTime, now: Now) -> String {
        let ours = now.wall;
        match self.catalog.server_time(now) {
            Some(witness) if apart(witness, ours) < apart(witness, theirs) => format!(
                "the provider's clock is {} this host's and the directory server's; tell its operator",
                describe_gap(theirs, ours)
            ),
            Some(_) => format!(
                "this host's clock is {} the provider's; set the time, and check the time zone",
                describe_gap(ours, theirs)
            ),
            None => format!(
                "this host's clock is {} the provider's; if it is right, tell the provider's operator",
                describe_gap(ours, theirs)
            ),
        }
    }

    /// Those of the latest document, since the clock may name an epoch that has none.
    fn parameters(&self) -> Option<&Parameters> {
        Some(self.catalog.documents().values().next_back()?.parameters())
    }
}
