//! What each frame in a send ring is, since packets and answers are counted apart.

use std::collections::VecDeque;

use loopmix_os::Flushed;

use crate::dataplane::counters::Counters;
use crate::dataplane::drop_reason::DropReason;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Sort {
    Packet,
    Answer,
}

pub(super) struct Submitted {
    /// In the order of the ring.
    sorts: VecDeque<Sort>,
    answers: usize,
}

impl Submitted {
    /// The ring never has more than `most` frames.
    pub(super) fn new(most: usize) -> Self {
        Self { sorts: VecDeque::with_capacity(most), answers: 0 }
    }

    pub(super) fn push(&mut self, sort: Sort) {
        self.sorts.push_back(sort);
        self.answers += usize::from(sort == Sort::Answer);
    }

    pub(super) fn answers(&self) -> usize {
        self.answers
    }

    /// The kernel does not say which frames it refused, so packets are blamed first.
    pub(super) fn count(&mut self, flushed: &Flushed, counters: &Counters) {
        let taken = (flushed.sent + flushed.refused).min(self.sorts.len());
        let answers = self.sorts.drain(..taken).filter(|&sort| sort == Sort::Answer).count();
        self.answers -= answers;
        let packets = taken - answers;
        let packets_refused = flushed.refused.min(packets);
        let answers_refused = answers.min(flushed.refused - packets_refused);
        counters.forwarded.add(packets - packets_refused);
        counters.dropped(DropReason::SendFailed).add(packets_refused);
        counters.answers_sent.add(answers - answers_refused);
        counters.answers_lost.add(answers_refused);
    }
}
