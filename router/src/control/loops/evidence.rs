//! Which nodes this one reports as not forwarding, from the last few loops through each.
//!
//! This is coarser than naming suspects, since the authority acts on it. A node counts as failing
//! if under a quarter as many loops return through it as through the rest of its layer. Corrupt
//! neighbours cannot bring that about while they are under half of each of the two layers.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use loopmix_base::clock::Moment;
use loopmix_protocol::link::SenderId;
use loopmix_protocol::{Health, Node, NodeId, Position, Topology};

use crate::control::views::View;

/// The verdicts that are kept for each node.
const WINDOW: u32 = 24;

/// At the rest of its layer's rate, at least this many must have been due to return.
const LEAST_EXPECTED: f64 = 6.0;

const FAILING_BELOW: f64 = 0.25;

/// How many epochs a node's verdicts are kept after it was last listed or a candidate.
const EPOCHS_KEPT: u32 = 2;

/// The last verdicts, as bits: the newest is the lowest, and a loop that returned is a one.
#[derive(Clone, Copy, Default)]
struct Window {
    bits: u32,
    loops: u32,
    last_known: Moment,
}

impl Window {
    fn returned(self) -> u32 {
        self.bits.count_ones()
    }
}

#[derive(Default)]
pub(super) struct Evidence {
    windows: HashMap<NodeId, Window>,
    failing: BTreeSet<SenderId>,
}

impl Evidence {
    pub(super) fn record(&mut self, node: NodeId, returned: bool, now: Moment) {
        let window = self.windows.entry(node).or_default();
        window.bits = (window.bits << 1 | u32::from(returned)) & ((1 << WINDOW) - 1);
        window.loops = WINDOW.min(window.loops + 1);
        window.last_known = now;
    }

    pub(super) fn failing(&self) -> &BTreeSet<SenderId> {
        &self.failing
    }

    /// Judges the nodes of `view` again. The verdict on any other node stands until it is forgotten.
    pub(super) fn judge(&mut self, view: &View, now: Moment) {
        let Some(document) = &view.document else { return };
        for position in Position::all(document.parameters().layers) {
            self.judge_layer(document, view, position, now);
        }
        let kept: Duration = document.parameters().epoch.get() * EPOCHS_KEPT;
        for (id, _) in self.windows.extract_if(|_, window| now.since(window.last_known) > kept) {
            self.failing.remove(&SenderId::of(&id));
        }
    }

    fn judge_layer(&mut self, document: &Topology, view: &View, position: Position, now: Moment) {
        let listed = document.layer(position);
        let windows = || listed.iter().filter_map(|node| self.windows.get(&node.id));
        let all_loops: u32 = windows().map(|window| window.loops).sum();
        let all_returned: u32 = windows().map(|window| window.returned()).sum();
        let candidates = view.candidates.iter().filter(|node| node.position == position);
        for Node { id, .. } in listed.iter().chain(candidates) {
            let Some(window) = self.windows.get_mut(id) else { continue };
            window.last_known = now;
            let own = if document.node(id).is_some() { *window } else { Window::default() };
            let rate = f64::from(all_returned - own.returned())
                / f64::from((all_loops - own.loops).max(1));
            let expected = rate * f64::from(window.loops);
            let is_failing = expected >= LEAST_EXPECTED
                && f64::from(window.returned()) < FAILING_BELOW * expected;
            if is_failing && self.failing.len() < Health::MAX_FAILING {
                self.failing.insert(SenderId::of(id));
            } else if !is_failing {
                self.failing.remove(&SenderId::of(id));
            }
        }
    }
}
