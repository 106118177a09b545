//! How many fragments of one message to send, and when it is safe to stop.
//!
//! 1. Send as many as the loss now calls for.
//! 2. Wait for the loops that left beside them. While those show too great a risk, send more.
//! 3. Rest, then send some spares. They are for what loops cannot see: an outage of the
//!    recipient's provider, or one so short that it met no loop.

use std::collections::BTreeMap;
use std::time::Duration;

use loopmix_base::clock::Moment;

use crate::repair::arrivals::{Arrivals, Sample};
use crate::repair::{LossHistory, Timing};

/// The chance of not arriving that is accepted for a message.
const RISK: f64 = 0.0001;
/// The same for its spares, and for a reply, each of whose fragments costs a reply block.
const LOOSE_RISK: f64 = 0.01;
/// The same for the first of a short message's two sendings, while other mail is waiting.
const HURRIED_RISK: f64 = 0.05;

/// A message of up to this many fragments is sent twice. A longer one gets this many fragments
/// beyond its data, which is under a tenth of the largest message.
const SPARES: usize = 26;
/// So a short message outlasts any one outage of this length.
const REST: Duration = Duration::from_secs(20);

/// Beyond the data, no more than this is decided at once, since the estimate keeps improving.
const CHUNK: usize = 32;

/// How freely a message may use further fragments.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Redundancy {
    /// Repair and spares.
    Full,
    /// No spares, since something else will repeat the message.
    NoSpares,
    /// Repair only for loss that has been seen, since each fragment uses up a reply block.
    Sparing,
    /// None at all.
    None,
}

/// Whether fragments take turns that other mail needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Load {
    /// They mostly take the place of cover.
    Light,
    /// Other mail is waiting.
    Busy,
}

/// What to do next with a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    /// Nothing, until fragments have left, loops have returned or time has passed.
    Wait,
    /// Queue this many more fragments.
    Send(usize),
    /// Enough have most likely arrived. This is said once.
    Arrived,
    /// Nothing more is to be sent.
    Finished,
}

/// What must be stored for a transfer to go on after a restart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Checkpoint {
    /// The fragments that have left.
    pub(crate) sent: u32,
    /// How many of them can be counted on to have arrived.
    pub(crate) credit: u32,
    /// Whether [`Step::Arrived`] has been said.
    pub(crate) has_arrived: bool,
}

/// The sending of one message.
#[derive(Debug)]
pub(crate) struct Transfer {
    /// The message's data fragments.
    count: usize,
    redundancy: Redundancy,
    /// Its `credit` leaves out `departures`.
    base: Checkpoint,
    /// How many fragments must arrive in this step.
    goal: usize,
    departures: Vec<Moment>,
    queued: usize,
    rests_until: Option<Moment>,
}

impl Transfer {
    /// Starts or resumes the transfer of `count` data fragments.
    pub(crate) fn new(
        count: usize,
        redundancy: Redundancy,
        checkpoint: Checkpoint,
        now: Moment,
    ) -> Self {
        let mut transfer = Self {
            count,
            redundancy,
            base: checkpoint,
            goal: count,
            departures: Vec::new(),
            queued: 0,
            rests_until: None,
        };
        if checkpoint.has_arrived {
            transfer.rest(checkpoint.sent as usize, now);
        }
        transfer
    }

    /// Starts again, as if nothing had arrived.
    pub(crate) fn repeat(&mut self, now: Moment) {
        let checkpoint = Checkpoint { sent: self.base.sent, ..Checkpoint::default() };
        *self = Self::new(self.count, self.redundancy, checkpoint, now);
    }

    /// Enters a fragment that has left.
    pub(crate) fn departed(&mut self, at: Moment) {
        self.queued = self.queued.saturating_sub(1);
        self.base.sent += 1;
        self.departures.push(at);
    }

    /// Takes back `count` of the fragments that it asked for, which could not be made.
    pub(crate) fn withdraw(&mut self, count: usize) {
        self.queued = self.queued.saturating_sub(count);
    }

    /// The fragments that have left.
    pub(crate) fn sent(&self) -> usize {
        self.base.sent as usize
    }

    /// The fragments that it has asked for, and that have not left.
    pub(crate) fn queued(&self) -> usize {
        self.queued
    }

    /// Whether [`Step::Arrived`] has been said.
    pub(crate) fn has_arrived(&self) -> bool {
        self.base.has_arrived
    }

    /// Whether all that it still has to send is spares.
    pub(crate) fn has_spares(&self) -> bool {
        self.base.has_arrived && self.goal > 0
    }

    /// Decides the next step. Do not ask while mail is being held.
    pub(crate) fn review(
        &mut self,
        history: &LossHistory,
        timing: Timing,
        load: Load,
        now: Moment,
    ) -> Step {
        if self.departures.first().is_some_and(|&first| history.is_fading(first)) {
            let (judged, credit) = self.judge(history, timing);
            self.base.credit += credit as u32;
            self.departures.drain(..judged);
        }
        if self.queued > 0 || self.rests_until.is_some_and(|until| now < until) {
            return Step::Wait;
        }
        let mut more = self.planned(history).saturating_sub(self.departures.len());
        if more == 0
            && self.departures.last().is_some_and(|&last| history.is_pending(last, timing, now))
        {
            return Step::Wait;
        } else if more == 0 {
            more = self.repair(history, timing, load);
        }
        if more > 0 {
            self.queued = more.min(self.missing().saturating_sub(self.departures.len()).max(CHUNK));
            Step::Send(self.queued)
        } else if self.base.has_arrived {
            Step::Finished
        } else {
            let groups = history.group(&self.departures, timing);
            let likely: f64 =
                groups.iter().map(|(sample, &sent)| sent as f64 * (1.0 - sample.loss())).sum();
            self.rest(self.base.credit as usize + likely as usize, now);
            Step::Arrived
        }
    }

    /// Fragments whose loops are still out earn no credit, so they are made up for after a restart.
    /// A reply cannot afford that.
    pub(crate) fn checkpoint(&self, history: &LossHistory, timing: Timing) -> Checkpoint {
        let (judged, mut credit) = self.judge(history, timing);
        if matches!(self.redundancy, Redundancy::Sparing | Redundancy::None) {
            credit += self.departures.len() - judged;
        }
        Checkpoint { credit: self.base.credit + credit as u32, ..self.base }
    }

    /// How many departures the loops have passed, and how many of those can be counted on.
    fn judge(&self, history: &LossHistory, timing: Timing) -> (usize, usize) {
        let judged = self.departures.partition_point(|&at| history.covers(at, timing));
        let groups = history.group(&self.departures[..judged], timing);
        let credit = match self.redundancy {
            Redundancy::None => judged,
            Redundancy::Sparing if groups.keys().all(|sample| sample.lost == 0) => judged,
            Redundancy::Sparing => arrivals(&groups).at_least(LOOSE_RISK),
            _ => arrivals(&groups).at_least(RISK),
        };
        (judged, credit)
    }

    fn missing(&self) -> usize {
        self.goal.saturating_sub(self.base.credit as usize)
    }

    /// Sets the spares, given how many fragments have most likely `arrived`.
    fn rest(&mut self, arrived: usize, now: Moment) {
        self.goal = match self.redundancy {
            Redundancy::Full if self.count <= SPARES => self.count,
            Redundancy::Full => (self.count + SPARES).saturating_sub(arrived),
            _ => 0,
        };
        self.base = Checkpoint { credit: 0, has_arrived: true, ..self.base };
        self.departures.clear();
        self.rests_until = (self.goal > 0).then_some(now.plus(REST));
    }

    /// As many as arrive nine times in ten, if the loss is what has been seen.
    fn planned(&self, history: &LossHistory) -> usize {
        let missing = self.missing() as f64;
        let loss = if self.redundancy == Redundancy::None { 0.0 } else { history.loss() };
        ((missing + 1.3 * (missing * loss).sqrt()) / (1.0 - loss)).round() as usize
    }

    /// How many more it takes to bring the risk down, up to what is decided at once.
    fn repair(&self, history: &LossHistory, timing: Timing, load: Load) -> usize {
        let groups = history.group(&self.departures, timing);
        let saw_loss = groups.keys().any(|sample| sample.lost > 0);
        let risk = match self.redundancy {
            Redundancy::None => return 0,
            Redundancy::Sparing if !saw_loss => return 0,
            _ if self.base.has_arrived && !saw_loss => return 0,
            Redundancy::Sparing => LOOSE_RISK,
            _ if self.base.has_arrived => LOOSE_RISK,
            Redundancy::Full if load == Load::Busy && self.count <= SPARES => HURRIED_RISK,
            _ => RISK,
        };
        let is_enough = |more: &usize| {
            let mut groups = groups.clone();
            *groups.entry(history.latest()).or_default() += more;
            arrivals(&groups).chance_of_fewer_than(self.missing()) <= risk
        };
        // Few loops say little, so a short message waits for more rather than assume the worst.
        let most = (self.missing() + 1).min(CHUNK);
        Vec::from_iter(0..most).partition_point(|more| !is_enough(more))
    }
}

fn arrivals(groups: &BTreeMap<Sample, usize>) -> Arrivals {
    let each = groups.iter().map(|(&sample, &sent)| Arrivals::of(sent, sample));
    each.fold(Arrivals::none(), |sum, arrivals| sum.plus(&arrivals))
}
