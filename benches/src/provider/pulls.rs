//! The pulls that wait for answers on one socket, which many simulated users share.
//!
//! Nothing in an answer's header says whose it is. Answers come nearly in the order of their pulls, so
//! the keys are tried in that order, from the last one that fitted.

use std::collections::VecDeque;
use std::time::Instant;

use loopmix_crypto::LinkKey;
use loopmix_protocol::link;

/// A pull that has not had its whole answer.
pub(super) struct Pending {
    pub(super) user: usize,
    pub(super) number: u64,
    pub(super) key: LinkKey,
    pub(super) sent: Instant,
    /// The datagrams that are still to come.
    pub(super) missing: u8,
    pub(super) is_measured: bool,
}

#[derive(Default)]
pub(super) struct Pulls {
    pending: VecDeque<Pending>,
    last_match: usize,
}

impl Pulls {
    pub(super) fn push(&mut self, pull: Pending) {
        self.pending.push_back(pull);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.pending.is_empty()
    }

    /// Finds the pull that `datagram` answers, and leaves the datagram opened in `opened`.
    pub(super) fn match_answer(
        &mut self,
        datagram: &[u8],
        opened: &mut [u8],
    ) -> Option<&mut Pending> {
        let start = self.last_match.min(self.pending.len());
        let fits = |&place: &usize| {
            let pull = &self.pending[place];
            pull.missing > 0 && {
                opened.copy_from_slice(datagram);
                link::open(&pull.key, opened).is_ok()
            }
        };
        // Forwards and backwards in turn.
        let distances = 0..self.pending.len().max(start + 1);
        let places = distances.flat_map(|by| [Some(start + by), start.checked_sub(by + 1)]);
        let count = self.pending.len();
        self.last_match = places.flatten().filter(|&place| place < count).find(fits)?;
        self.pending.get_mut(self.last_match)
    }

    /// Forgets the oldest pulls that are answered, or were sent before `cutoff`. Returns how many of
    /// them were measured and lost.
    pub(super) fn retire(&mut self, cutoff: Option<Instant>) -> u64 {
        let mut lost = 0;
        let is_over = |pull: &mut Pending| pull.missing == 0 || Some(pull.sent) < cutoff;
        while let Some(pull) = self.pending.pop_front_if(is_over) {
            self.last_match = self.last_match.saturating_sub(1);
            lost += u64::from(pull.is_measured && pull.missing > 0);
        }
        lost
    }
}
