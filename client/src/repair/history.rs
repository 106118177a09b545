//! The fates of a client's recent loops, and the loss that they show at each time.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::time::Duration;

use loopmix_base::clock::Moment;

use crate::repair::arrivals::Sample;
use crate::repair::segments::Segments;

/// The loops that are always remembered. At twice as many, the older half is forgotten.
const KEPT: usize = 1000;

/// After this many losses in a row, almost nothing is getting through.
const BLOCKED_AFTER: usize = 6;

/// Worse loss than this is an outage, which mail sits out and does not plan for.
const MOST_EXPECTED_LOSS: f64 = 0.75;

/// An outage may meet only one loop. It still shows, as this many mean gaps without a return.
const SILENT_GAPS: f64 = 8.0;

/// What became of a loop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fate {
    /// It came back.
    Returned,
    /// The network lost it.
    Lost,
    /// It says nothing of the network, as when a full mailbox may have refused it.
    Unknown,
}

/// The times that follow from a network's parameters.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Timing {
    /// Packets that leave this close together may pass a node in either order.
    pub(crate) overlap: Duration,
    /// How long to wait for the loops beside a fragment, before going by earlier ones.
    pub(crate) patience: Duration,
    /// Whether to wait exactly that long. Loops can be held up by a flood at the client's address,
    /// which must not show in anonymous mail. Other mail waits for as long as they are out.
    pub(crate) is_fixed: bool,
    /// How long a provider is taken to have been down, when a topology first leaves it out.
    pub(crate) notice: Duration,
}

/// Loops by the time at which they left.
#[derive(Debug, Default)]
pub(crate) struct LossHistory {
    /// Fates are taken in order. Otherwise the latest would look too good, since returns are known
    /// sooner than losses.
    open: VecDeque<(Moment, Option<Fate>)>,
    /// When each settled loop left, and whether it was lost.
    settled: Vec<(Moment, bool)>,
    segments: Segments,
    lost_in_a_row: usize,
    /// Whether no more loops are expected.
    have_stopped: bool,
}

impl LossHistory {
    /// Enters a loop, which must not have left before the last one.
    pub(crate) fn sent(&mut self, at: Moment) {
        self.open.push_back((at, None));
        self.have_stopped = false;
    }

    /// Enters the fate of the loop that left `at` this time. Only the first word on it counts.
    pub(crate) fn settle(&mut self, at: Moment, fate: Fate) {
        if let Ok(place) = self.open.binary_search_by_key(&at, |&(left, _)| left) {
            self.open[place].1.get_or_insert(fate);
        }
        while let Some((at, Some(fate))) = self.open.pop_front_if(|(_, fate)| fate.is_some()) {
            self.lost_in_a_row = if fate == Fate::Lost { self.lost_in_a_row + 1 } else { 0 };
            if fate != Fate::Unknown {
                self.add(at, fate == Fate::Lost);
            }
        }
    }

    fn add(&mut self, at: Moment, is_lost: bool) {
        if self.settled.len() == 2 * KEPT {
            self.settled.drain(..KEPT);
            self.segments = Segments::default();
            self.settled.iter().for_each(|&(_, is_lost)| self.segments.push(is_lost));
        }
        self.settled.push((at, is_lost));
        self.segments.push(is_lost);
    }

    /// Ends a hold and every wait for the loops that are out, since none may come to end them.
    pub(crate) fn loops_stopped(&mut self) {
        while let Some(&(at, _)) = self.open.front() {
            self.open[0].1 = Some(Fate::Unknown);
            self.settle(at, Fate::Unknown);
        }
        self.lost_in_a_row = 0;
        self.have_stopped = true;
    }

    /// Whether so little gets through that mail should wait.
    pub(crate) fn is_blocked(&self) -> bool {
        let has_returned = self.open.iter().any(|(_, fate)| *fate == Some(Fate::Returned));
        self.lost_in_a_row >= BLOCKED_AFTER && !has_returned
    }

    /// The share of loops that are being lost now, outages aside.
    pub(crate) fn loss(&self) -> f64 {
        self.latest().loss()
    }

    /// What further fragments should expect. If it is too hopeful, their own loops will show that.
    pub(crate) fn latest(&self) -> Sample {
        let mut samples = self.segments.latest_first().map(|loops| self.sample(&loops));
        samples.find(|sample| sample.loss() <= MOST_EXPECTED_LOSS).unwrap_or_default()
    }

    fn sample(&self, loops: &Range<usize>) -> Sample {
        Sample { loops: loops.len(), lost: self.segments.lost_in(loops) }
    }

    /// Whether the loops that left beside a fragment, `at` this time, have all been settled.
    pub(crate) fn covers(&self, at: Moment, timing: Timing) -> bool {
        self.settled.last().is_some_and(|&(left, _)| left >= at.plus(timing.overlap))
    }

    /// Whether it is too soon to judge a fragment that left `at` this time.
    pub(crate) fn is_pending(&self, at: Moment, timing: Timing, now: Moment) -> bool {
        let is_early = now < at.plus(timing.patience);
        let is_out = self.open.front().is_some_and(|&(left, _)| left < at.plus(timing.patience));
        let is_expected = !self.have_stopped && (is_early || is_out);
        if timing.is_fixed { is_early } else { is_expected && !self.covers(at, timing) }
    }

    /// Whether the loops of this time are among the next to be forgotten.
    pub(crate) fn is_fading(&self, at: Moment) -> bool {
        self.settled
            .len()
            .checked_sub(KEPT)
            .is_some_and(|oldest_kept| at < self.settled[oldest_kept].0)
    }

    /// Counts the fragments that left at these `times` by the sample that measures their loss. One
    /// that left near a change takes the worse side.
    pub(crate) fn group(&self, times: &[Moment], timing: Timing) -> BTreeMap<Sample, usize> {
        let segments = Vec::from_iter(self.segments.latest_first());
        let mut groups = BTreeMap::new();
        for &at in times {
            let before = self.settled.partition_point(|&(left, _)| left.plus(timing.overlap) < at);
            let after = self.settled.partition_point(|&(left, _)| left <= at.plus(timing.overlap));
            let beside =
                segments.iter().filter(|loops| loops.start <= after && before <= loops.end);
            let worst =
                beside.map(|loops| self.sample(loops)).max_by(|a, b| a.loss().total_cmp(&b.loss()));
            let mut sample = worst.unwrap_or_default();
            if self.silent_gaps_around(at) * (1.0 - sample.loss()) > SILENT_GAPS {
                sample = Sample { loops: 1, lost: 1 };
            }
            *groups.entry(sample).or_default() += 1;
        }
        groups
    }

    /// From the last return before this time to the next, in mean gaps between loops. It is zero if
    /// no loop was lost in between.
    fn silent_gaps_around(&self, at: Moment) -> f64 {
        let settled = &self.settled;
        let next = settled.partition_point(|&(left, _)| left < at);
        let lost_before = settled[..next].iter().rev().take_while(|(_, is_lost)| *is_lost).count();
        let lost_after = settled[next..].iter().take_while(|(_, is_lost)| *is_lost).count();
        if lost_before + lost_after == 0 {
            return 0.0;
        }
        let last = settled.len() - 1;
        let span =
            |from: usize, to: usize| settled[to.min(last)].0.since(settled[from].0).as_secs_f64();
        let silence = span((next - lost_before).saturating_sub(1), next + lost_after);
        silence * last as f64 / span(0, last).max(f64::MIN_POSITIVE)
    }
}
