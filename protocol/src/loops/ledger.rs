//! The loops that are under way, in a heap by their deadlines.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};

use loopmix_crypto::SecureRng;

/// A secret that only a loop's sender and its last hop see, so knowing it authenticates the loop.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LoopId(pub [u8; 16]);

impl LoopId {
    /// Draws a new one.
    pub fn generate(rng: &mut SecureRng) -> Self {
        let mut id = [0; 16];
        rng.fill_bytes(&mut id);
        Self(id)
    }
}

/// Totals since the start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// Loops sent.
    pub sent: u64,
    /// Loops that came back in time.
    pub returned: u64,
    /// Loops that did not.
    pub lost: u64,
    /// Arrivals that were late, repeated, or not ours.
    pub unrecognised: u64,
}

/// The loops that await a verdict, each with the caller's note.
#[derive(Debug)]
pub struct Ledger<Time, Note> {
    open: HashMap<LoopId, (Note, bool)>,
    due: BinaryHeap<Reverse<(Time, LoopId)>>,
    tally: Tally,
}

impl<Time: Ord, Note> Default for Ledger<Time, Note> {
    fn default() -> Self {
        Self { open: HashMap::new(), due: BinaryHeap::new(), tally: Tally::default() }
    }
}

impl<Time: Ord + Copy, Note> Ledger<Time, Note> {
    /// Enters a loop that is lost unless it is back by `due`.
    pub fn sent(&mut self, id: LoopId, due: Time, note: Note) {
        self.open.insert(id, (note, false));
        self.due.push(Reverse((due, id)));
        self.tally.sent += 1;
    }

    /// Enters an arrival. Returns the note if it is an open loop's first.
    pub fn returned(&mut self, id: LoopId) -> Option<&mut Note> {
        match self.open.get_mut(&id) {
            Some((note, back @ false)) => {
                *back = true;
                self.tally.returned += 1;
                Some(note)
            }
            _ => {
                self.tally.unrecognised += 1;
                None
            }
        }
    }

    /// Closes the next loop that is due, and says whether it returned. Returns wait for their due
    /// time as losses must, or the newest verdicts would always look better than the truth.
    pub fn next_verdict(&mut self, now: Time) -> Option<(bool, Note)> {
        self.due.peek().filter(|Reverse((due, _))| *due <= now)?;
        let Reverse((_, id)) = self.due.pop()?;
        let (note, back) = self.open.remove(&id)?;
        self.tally.lost += u64::from(!back);
        Some((back, note))
    }

    /// The totals so far.
    pub fn tally(&self) -> Tally {
        self.tally
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_loop_counts_once_and_is_lost_only_when_its_own_time_is_up() {
        let [slow, quick, stranger] = [1, 2, 3].map(|n| LoopId([n; 16]));
        let mut ledger = Ledger::default();
        ledger.sent(slow, 100, "slow");
        ledger.sent(quick, 10, "quick");
        assert_eq!(ledger.returned(quick), Some(&mut "quick"));
        assert_eq!(ledger.returned(quick), None);
        assert_eq!(ledger.returned(stranger), None);
        assert_eq!(ledger.next_verdict(9), None);
        assert_eq!(ledger.next_verdict(99), Some((true, "quick")));
        assert_eq!(ledger.next_verdict(99), None);
        assert_eq!(ledger.next_verdict(100), Some((false, "slow")));
        assert_eq!(ledger.returned(slow), None);
        assert_eq!(ledger.tally(), Tally { sent: 2, returned: 1, lost: 1, unrecognised: 3 });
    }
}
