//! A node's own loops: cover traffic that also shows whether anything is getting through.

mod blame;
mod source;
#[cfg(test)]
mod tests;

use std::time::Duration;

use hdrhistogram::Histogram;
use loopmix_daemon::loops::{Alarm, Ledger};
use loopmix_daemon::{Distribution, new_histogram};
use loopmix_protocol::{NodeId, Rate};

use self::blame::Blame;
pub(super) use self::source::Source;
use crate::config::{LoopsSection, Response};
use crate::dataplane::hatch::ControlSide;
use crate::dataplane::snapshot::LiveEpoch;
use crate::dataplane::time::Moment;
use crate::status::LoopStatus;

/// What is remembered of a loop while it is out.
struct Trip {
    born: Moment,
    through: Vec<NodeId>,
}

pub(super) struct Loops {
    settings: LoopsSection,
    source: Source,
    ledger: Ledger<Moment, Trip>,
    alarm: Alarm,
    blame: Blame,
    latency: Histogram<u64>,
    rate: Rate,
}

impl Loops {
    pub(super) fn new(settings: &LoopsSection, source: Source) -> Self {
        Self {
            settings: settings.clone(),
            source,
            ledger: Ledger::default(),
            alarm: Alarm::new(settings.window, settings.threshold),
            blame: Blame::default(),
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
        hatches: &mut [ControlSide],
        now: Moment,
    ) {
        let Some(epoch) = epoch else {
            self.rate = Rate::ZERO;
            return self.source.rest();
        };
        let more_cover = self.alarm.is_raised() && self.settings.response == Response::Cover;
        let factor = if more_cover { self.settings.cover_factor } else { 1 };
        self.rate = epoch.topology.parameters().loop_rate.times(factor);
        self.blame.learn(&epoch.topology);
        for fresh in self.source.make(epoch, self.rate, now) {
            if hatches[self.source.pick(hatches.len())]
                .departures
                .load(fresh.departure, &fresh.datagram)
            {
                let due = fresh.expected.plus(self.settings.slack.0);
                self.ledger.sent(fresh.id, due, Trip { born: fresh.born, through: fresh.through });
            }
        }
        hatches.iter_mut().for_each(|hatch| hatch.departures.announce());
    }

    /// Counts what has returned, and what should have by `now`.
    pub(super) fn settle(&mut self, hatches: &mut [ControlSide], now: Moment) {
        for hatch in hatches {
            while let Ok(back) = hatch.homecomings.pop() {
                if let Some(trip) = self.ledger.returned(back.id) {
                    self.latency.saturating_record(micros(back.arrival.since(trip.born)));
                }
            }
        }
        while let Some((returned, trip)) = self.ledger.next_verdict(now) {
            self.blame.record(trip.through, returned);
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

    pub(super) fn status(&self) -> LoopStatus {
        let (tally, nodes) = (self.ledger.tally(), self.blame.report());
        LoopStatus {
            sent: tally.sent,
            returned: tally.returned,
            lost: tally.lost,
            unrecognised: tally.unrecognised,
            alarm: self.alarm.is_raised(),
            returning: self.alarm.fraction(),
            rate: self.rate.get(),
            suspects: nodes.iter().filter(|node| node.suspect).map(|n| n.name.clone()).collect(),
            nodes,
            latency_us: Distribution::of(&self.latency),
        }
    }
}

fn micros(duration: Duration) -> u64 {
    duration.as_micros().try_into().unwrap_or(u64::MAX)
}
