//! A node's own loops: cover traffic that also shows whether anything is getting through.

mod generator;
mod suspects;
#[cfg(test)]
mod tests;

use std::time::Duration;

use hdrhistogram::Histogram;
use loopmix_clock::Moment;
use loopmix_histogram::new_histogram;
use loopmix_loops::{Alarm, Ledger, LoopStatus};
use loopmix_protocol::{NodeId, Rate};

pub(super) use self::generator::LoopGenerator;
use self::suspects::SuspectFinder;
use crate::config::{LoopsSection, Response};
use crate::dataplane::loop_channel::ControlLoopChannel;
use crate::dataplane::snapshot::LiveEpoch;
use crate::status::NodeLoops;

/// What is remembered of a loop while it is out.
struct Trip {
    born: Moment,
    through: Vec<NodeId>,
}

pub(super) struct Loops {
    settings: LoopsSection,
    generator: LoopGenerator,
    ledger: Ledger<Moment, Trip>,
    alarm: Alarm,
    suspect_finder: SuspectFinder,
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
            suspect_finder: SuspectFinder::default(),
            latency: new_histogram(),
            rate: Rate::ZERO,
        }
    }

    /// Whether the node is to forward nothing but its loops.
    pub(super) fn halt(&self) -> bool {
        self.alarm.is_raised() && self.settings.response == Response::Halt
    }

    /// Hands the workers the loops of the next moments. Without an `epoch` there are none.
    pub(super) fn send(
        &mut self,
        epoch: Option<&LiveEpoch>,
        loop_channels: &mut [ControlLoopChannel],
        now: Moment,
    ) {
        let Some(epoch) = epoch else {
            self.rate = Rate::ZERO;
            return self.generator.rest();
        };
        let more_cover = self.alarm.is_raised() && self.settings.response == Response::Cover;
        let factor = if more_cover { self.settings.cover_factor } else { 1 };
        self.rate = epoch.topology.parameters().loop_rate.times(factor);
        self.suspect_finder.learn(&epoch.topology);
        for fresh in self.generator.make(epoch, self.rate, now) {
            let channel = &mut loop_channels[self.generator.pick(loop_channels.len())];
            if channel.outgoing.try_send(fresh.outgoing_loop, &fresh.datagram).is_ok() {
                let due = fresh.expected.plus(self.settings.slack.0);
                self.ledger.sent(fresh.id, due, Trip { born: fresh.born, through: fresh.through });
            }
        }
        loop_channels.iter_mut().for_each(|loop_channel| loop_channel.outgoing.notify());
    }

    /// Counts what has returned, and what should have by `now`.
    pub(super) fn settle(&mut self, loop_channels: &mut [ControlLoopChannel], now: Moment) {
        for loop_channel in loop_channels {
            while let Ok(back) = loop_channel.returned.pop() {
                if let Some(trip) = self.ledger.returned(back.id) {
                    self.latency.saturating_record(micros(back.arrival.since(trip.born)));
                }
            }
        }
        while let Some((returned, trip)) = self.ledger.next_verdict(now) {
            self.suspect_finder.record(trip.through, returned);
            if self.alarm.record(returned) {
                self.announce_alarm();
            }
        }
    }

    fn announce_alarm(&self) {
        let percent = 100.0 * self.alarm.fraction();
        let response = match self.settings.response {
            Response::Cover => "sending more cover traffic",
            Response::Halt => "forwarding nothing until they do",
        };
        if self.alarm.is_raised() {
            log::error!("loop alarm: only {percent:.0}% of recent loops return; {response}");
        } else {
            log::info!("the loop alarm has cleared: {percent:.0}% of recent loops return");
        }
    }

    pub(super) fn status(&self) -> NodeLoops {
        let tally = self.ledger.tally();
        let nodes = self.suspect_finder.report();
        NodeLoops {
            summary: LoopStatus::of(tally, &self.alarm, &self.latency),
            unrecognised: tally.unrecognised,
            returning: self.alarm.fraction(),
            rate: self.rate.get(),
            suspects: nodes.iter().filter(|node| node.suspect).map(|n| n.name.clone()).collect(),
            nodes,
        }
    }
}

fn micros(duration: Duration) -> u64 {
    duration.as_micros().try_into().unwrap_or(u64::MAX)
}
