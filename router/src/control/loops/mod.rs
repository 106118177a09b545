//! A node's own loops: cover traffic that also shows whether anything is getting through.

mod evidence;
mod generator;
mod prober;
mod suspects;
#[cfg(test)]
mod tests;
mod transit;

use std::collections::BTreeSet;
use std::time::Duration;

use hdrhistogram::Histogram;
use loopmix_base::clock::Moment;
use loopmix_protocol::histogram::new_histogram;
use loopmix_protocol::link::SenderId;
use loopmix_protocol::loops::{Alarm, Ledger, LoopStatus};
use loopmix_protocol::{Node, NodeId, Rate, SelfTest};

use self::evidence::Evidence;
use self::generator::Loop;
pub(super) use self::generator::LoopGenerator;
use self::prober::Prober;
use self::suspects::{Findings, SuspectFinder};
use self::transit::TransitJudge;
use super::views::View;
use crate::control::config::{LoopsSection, Response};
use crate::control::status::NodeLoops;
use crate::dataplane::loop_channel::ControlLoopChannel;

/// How often the evidence is weighed. Each change costs the authority a descriptor.
const JUDGING_INTERVAL: Duration = Duration::from_millis(250);

/// What is remembered of a loop while it is out.
struct Trip {
    born: Moment,
    /// When its delays are over.
    expected: Moment,
    through: Vec<NodeId>,
    /// Whether it has come back, and was not held up.
    on_time: bool,
    /// Those of `through` that are candidates. Only probes speak for or against them.
    candidates: Vec<NodeId>,
}

pub(super) struct Loops {
    settings: LoopsSection,
    generator: LoopGenerator,
    ledger: Ledger<Moment, Trip>,
    /// Watches the share of loops that return.
    alarm: Alarm,
    transit_judge: TransitJudge,
    /// Watches the share of those that are on time.
    late_alarm: Alarm,
    suspect_finder: SuspectFinder,
    prober: Prober,
    /// Each with the candidate that it tests, unless that is this node.
    probes: Ledger<Moment, Option<NodeId>>,
    evidence: Evidence,
    next_judgement: Moment,
    latency: Histogram<u64>,
    rate: Rate,
}

impl Loops {
    pub(super) fn new(settings: &LoopsSection, generator: LoopGenerator) -> Self {
        Self {
            settings: settings.clone(),
            generator,
            ledger: Ledger::default(),
            alarm: Alarm::new(settings.window, settings.threshold),
            transit_judge: TransitJudge::new(settings.slack.0),
            late_alarm: Alarm::new(settings.window, 1.0 - settings.late_threshold),
            suspect_finder: SuspectFinder::default(),
            prober: Prober::default(),
            probes: Ledger::default(),
            evidence: Evidence::default(),
            next_judgement: Moment::default(),
            latency: new_histogram(),
            rate: Rate::ZERO,
        }
    }

    fn is_alarmed(&self) -> bool {
        self.alarm.is_raised() || self.late_alarm.is_raised()
    }

    /// Whether the node is to forward nothing but its loops.
    pub(super) fn halt(&self) -> bool {
        self.is_alarmed() && self.settings.response == Response::Halt
    }

    /// Hands the workers the loops and probes of the next moments. `epoch` is the current one with
    /// this node's entry, if that is live.
    pub(super) fn send(
        &mut self,
        epoch: Option<(&View, &Node)>,
        loop_channels: &mut [ControlLoopChannel],
        now: Moment,
    ) {
        // Only loops can end an alarm, and a halted node fails the probes of others until then.
        let sends_loops = |(view, us): &(&View, &Node)| {
            view.lists(us) || (self.is_alarmed() && view.is_candidate(&us.id))
        };
        self.send_loops(epoch.filter(sends_loops), loop_channels, now);
        if let Some((view, us)) = epoch {
            self.send_probe(view, us, loop_channels, now);
            if now >= self.next_judgement {
                self.next_judgement = now.plus(JUDGING_INTERVAL);
                self.evidence.judge(view, now);
            }
        }
        loop_channels.iter_mut().for_each(|loop_channel| loop_channel.outgoing.notify());
    }

    fn send_loops(
        &mut self,
        epoch: Option<(&View, &Node)>,
        loop_channels: &mut [ControlLoopChannel],
        now: Moment,
    ) {
        let Some((view @ View { document: Some(document), .. }, us)) = epoch else {
            self.rate = Rate::ZERO;
            return self.generator.rest();
        };
        let more_cover = self.is_alarmed() && self.settings.response == Response::Cover;
        let factor = if more_cover { self.settings.cover_factor } else { 1 };
        self.rate = document.parameters().loop_rate.times(factor);
        self.suspect_finder.learn(document, us.id);
        for fresh in self.generator.make(document, us, self.rate, now) {
            if self.hand_over(&fresh, loop_channels) {
                let Loop { id, born, expected, through, .. } = fresh;
                let candidates =
                    through.iter().copied().filter(|id| view.is_candidate(id)).collect();
                let trip = Trip { born, expected, through, on_time: false, candidates };
                self.ledger.sent(id, expected.plus(self.settings.slack.0), trip);
            }
        }
    }

    fn send_probe(
        &mut self,
        view: &View,
        us: &Node,
        loop_channels: &mut [ControlLoopChannel],
        now: Moment,
    ) {
        let Some(probe) = self.prober.next(view, us, now, self.generator.rng()) else { return };
        let due = now.plus(probe.time_allowed(self.settings.slack.0));
        if let Some(fresh) = self.generator.make_probe(&view.routes, probe.path, now)
            && self.hand_over(&fresh, loop_channels)
        {
            self.probes.sent(fresh.id, due, probe.subject);
        }
    }

    /// Returns whether a worker had room for it.
    fn hand_over(&mut self, fresh: &Loop, loop_channels: &mut [ControlLoopChannel]) -> bool {
        let channel = &mut loop_channels[self.generator.pick(loop_channels.len())];
        channel.outgoing.try_send(fresh.outgoing_loop, &fresh.datagram).is_ok()
    }

    /// Whether packets have been seen to get through the network and back to this node.
    pub(super) fn self_test(&self) -> SelfTest {
        self.prober.self_test
    }

    /// The nodes through which loops do not return.
    pub(super) fn failing(&self) -> &BTreeSet<SenderId> {
        self.evidence.failing()
    }

    /// Counts what has returned, and what should have by `now`.
    pub(super) fn settle(&mut self, loop_channels: &mut [ControlLoopChannel], now: Moment) {
        let was_alarmed = self.is_alarmed();
        for loop_channel in loop_channels {
            while let Ok(back) = loop_channel.returned.pop() {
                if self.probes.returned(back.id).is_some() {
                    self.prober.self_test = SelfTest::Passed;
                } else if let Some(trip) = self.ledger.returned(back.id) {
                    self.prober.self_test = SelfTest::Passed;
                    self.latency.saturating_record(micros(back.arrival.since(trip.born)));
                    let transit = back.arrival.since(trip.expected);
                    trip.on_time = self.transit_judge.is_on_time(transit);
                    self.late_alarm.record(trip.on_time);
                }
            }
        }
        while let Some((returned, subject)) = self.probes.next_verdict(now) {
            subject.into_iter().for_each(|node| self.evidence.record(node, returned, now));
        }
        while let Some((returned, trip)) = self.ledger.next_verdict(now) {
            for &node in trip.through.iter().filter(|node| !trip.candidates.contains(node)) {
                self.evidence.record(node, returned, now);
            }
            // A node that holds loops up can raise the alarm too, so it must be named too.
            self.suspect_finder.record(trip.through, trip.on_time);
            self.alarm.record(returned);
        }
        if self.is_alarmed() != was_alarmed {
            self.announce_alarm();
        }
    }

    fn announce_alarm(&self) {
        let returning = 100.0 * self.alarm.fraction();
        let late = 100.0 * (1.0 - self.late_alarm.fraction());
        let response = match self.settings.response {
            Response::Cover => "sending more cover traffic",
            Response::Halt => "forwarding nothing until that ends",
        };
        if self.alarm.is_raised() {
            log::error!("loop alarm: only {returning:.0}% of recent loops return; {response}");
        } else if self.late_alarm.is_raised() {
            log::error!(
                "loop alarm: {late:.0}% of recent loops were held up on their way; {response}"
            );
        } else {
            log::info!("the loop alarm has cleared: {returning:.0}% of recent loops return");
        }
    }

    pub(super) fn status(&self) -> NodeLoops {
        let tally = self.ledger.tally();
        let mut summary = LoopStatus::of(tally, &self.alarm, &self.latency);
        summary.alarm = self.is_alarmed();
        let Findings { nodes, links } = self.suspect_finder.report();
        NodeLoops {
            summary,
            unrecognised: tally.unrecognised,
            returning: self.alarm.fraction(),
            late: 1.0 - self.late_alarm.fraction(),
            late_after_us: self.transit_judge.limit().map(micros),
            rate: self.rate.get(),
            suspects: nodes.iter().filter(|node| node.suspect).map(|n| n.name.clone()).collect(),
            suspect_links: links,
            nodes,
        }
    }
}

fn micros(duration: Duration) -> u64 {
    duration.as_micros().try_into().unwrap_or(u64::MAX)
}
