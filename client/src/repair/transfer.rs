//! How many fragments of one message to send, and when it is safe to stop.
//!
//! 1. Send as many as the loss now calls for.
//! 2. Wait for the loops that left beside them. While those show too great a risk, send more.
//! 3. Rest, then send spares. They are for what loops cannot see: an outage of the recipient's
//!    provider, or one so short that it met no loop.
//! 4. Keep the message in reserve, until the topology has had time to reveal a longer outage.

use std::collections::{BTreeMap, VecDeque};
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

/// The most data fragments of a short message.
const SHORT: usize = 26;

/// Spares make up for one outage of 30 s, and for the time that a provider then takes to start.
const OUTAGE: Duration = Duration::from_secs(33);

/// Beyond the data, no more than this is decided at once, since the estimate keeps improving.
const CHUNK: usize = 32;

/// How freely a message may use further fragments.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Redundancy {
    /// Repair and spares.
    Full,
    /// No spares, since something else will repeat the message.
    NoSpares,
    /// No spares, and repair only for loss that has been seen. Each fragment uses up a reply block,
    /// which a later reply may need.
    Sparing,
    /// None at all.
    None,
}

impl Redundancy {
    /// No outage can take more from a message than its `count` data fragments.
    fn most_spares(self, count: usize) -> u32 {
        if self == Self::Full { count as u32 } else { 0 }
    }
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
    /// Nothing, until its queued fragments have left.
    AwaitTurns,
    /// Nothing, until the loops that left beside them are settled or overdue.
    AwaitLoops,
    /// Nothing, until this time.
    Rest(Moment),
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
    /// Until then, the most fragments that one outage could have taken. From then on, how many
    /// spares must arrive to make up for them.
    pub(crate) at_risk: u32,
}

/// The sending of one message.
#[derive(Debug)]
pub(crate) struct Transfer {
    /// The message's data fragments.
    count: usize,
    redundancy: Redundancy,
    /// Its `credit` leaves out `departures`.
    base: Checkpoint,
    departures: Vec<Moment>,
    queued: usize,
    /// The departures, spares aside, from one [`OUTAGE`] before the last of them.
    latest: VecDeque<Moment>,
}

impl Transfer {
    /// Starts or resumes the transfer of `count` data fragments.
    pub(crate) fn new(
        count: usize,
        redundancy: Redundancy,
        checkpoint: Checkpoint,
        now: Moment,
    ) -> Self {
        // For all that is known, the fragments at risk left just now.
        let at_risk =
            if checkpoint.has_arrived { 1 } else { checkpoint.at_risk.min(checkpoint.sent) };
        let latest = VecDeque::from(vec![now; (at_risk as usize).min(count)]);
        let mut base = checkpoint;
        if base.has_arrived {
            base.at_risk = base.at_risk.min(redundancy.most_spares(count));
        }
        Self { count, redundancy, base, departures: Vec::new(), queued: 0, latest }
    }

    /// Starts again, as if nothing had arrived.
    pub(crate) fn repeat(&mut self, now: Moment) {
        let checkpoint = Checkpoint { sent: self.base.sent, ..Checkpoint::default() };
        *self = Self::new(self.count, self.redundancy, checkpoint, now);
    }

    /// Enters a fragment that has left.
    pub(crate) fn departed(&mut self, at: Moment) {
        self.base.sent = self.base.sent.saturating_add(1);
        // One that was withdrawn, and was on its way out already, is not counted on.
        let Some(queued) = self.queued.checked_sub(1) else { return };
        self.queued = queued;
        self.departures.push(at);
        if !self.base.has_arrived {
            while self.latest.pop_front_if(|left| left.plus(OUTAGE) < at).is_some() {}
            self.latest.push_back(at);
            self.base.at_risk = self.base.at_risk.max(self.latest.len() as u32);
        }
    }

    /// Ends the waits that count from its last departure.
    pub(crate) fn left_long_ago(&mut self) {
        self.latest.clear();
    }

    /// Takes back `count` of the fragments that it asked for, which will not leave.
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

    /// The fragments that must still leave in this step, even if none is lost.
    pub(crate) fn unsent(&self) -> usize {
        self.missing().saturating_sub(self.departures.len())
    }

    /// Whether [`Step::Arrived`] has been said.
    pub(crate) fn has_arrived(&self) -> bool {
        self.base.has_arrived
    }

    /// Whether all that it still has to send is spares.
    pub(crate) fn has_spares(&self) -> bool {
        self.base.has_arrived && self.base.at_risk > 0
    }

    /// Whether it sends no more unless it is [repeated](Self::repeat), and expects not to be.
    pub(crate) fn is_in_reserve(&self) -> bool {
        self.redundancy == Redundancy::Full && self.base.has_arrived && !self.has_spares()
    }

    /// Whether it has left so lately that its provider, if unlisted `now`, may have been down.
    pub(crate) fn is_recent(&self, timing: Timing, now: Moment) -> bool {
        now < self.after_last(timing.notice)
    }

    /// Whether the loops can add nothing to its [checkpoint](Self::checkpoint).
    pub(crate) fn is_judged(&self, history: &LossHistory, timing: Timing) -> bool {
        self.departures.last().is_none_or(|&last| history.covers(last, timing))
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
        // So no outage meets both the message and its spares.
        let rests_until = self.after_last(OUTAGE + timing.overlap);
        if self.queued > 0 {
            return Step::AwaitTurns;
        } else if self.has_spares() && now < rests_until {
            return Step::Rest(rests_until);
        }
        let mut more = self.planned(history).saturating_sub(self.departures.len());
        if more == 0
            && let Some(&last) = self.departures.last()
            && history.is_pending(last, timing, now)
        {
            return if timing.is_fixed {
                Step::Rest(last.plus(timing.patience))
            } else {
                Step::AwaitLoops
            };
        } else if more == 0 {
            more = self.repair(history, timing, load);
        }
        if more > 0 {
            self.queued = more.min(self.unsent().max(CHUNK));
            Step::Send(self.queued)
        } else if !self.base.has_arrived {
            self.end_step(self.spares(history, timing));
            Step::Arrived
        } else {
            self.end_step(0);
            match self.is_in_reserve() && self.is_recent(timing, now) {
                true => Step::Rest(self.after_last(timing.notice)),
                false => Step::Finished,
            }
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
        let goal = if self.base.has_arrived { self.base.at_risk as usize } else { self.count };
        goal.saturating_sub(self.base.credit as usize)
    }

    /// That long after its last fragment left, spares aside. It is long past if none has.
    fn after_last(&self, time: Duration) -> Moment {
        self.latest.back().map_or(Moment::default(), |last| last.plus(time))
    }

    /// What it would lack after the worst outage, given how many fragments have most likely arrived.
    fn spares(&self, history: &LossHistory, timing: Timing) -> u32 {
        let groups = history.group(&self.departures, timing);
        let likely: f64 =
            groups.iter().map(|(sample, &sent)| sent as f64 * (1.0 - sample.loss())).sum();
        let safe = (self.base.credit + likely as u32).saturating_sub(self.base.at_risk);
        self.redundancy.most_spares(self.count).saturating_sub(safe)
    }

    fn end_step(&mut self, spares: u32) {
        self.base = Checkpoint { credit: 0, has_arrived: true, at_risk: spares, ..self.base };
        self.departures = Vec::new();
        self.latest = self.latest.back().copied().into_iter().collect();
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
            Redundancy::Full if load == Load::Busy && self.count <= SHORT => HURRIED_RISK,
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
