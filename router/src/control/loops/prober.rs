//! Probes: loops without delays that test a candidate, or this node while it is one.
//!
//! They are no cover, and they stay out of the loop alarm. A broken candidate carries no mail.

use std::time::Duration;

use loopmix_base::clock::Moment;
use loopmix_crypto::SecureRng;
use loopmix_protocol::{Node, NodeId, Path, SelfTest};
use rand::RngExt;

use crate::control::views::View;

/// The time between two probes of one candidate. The control thread sends at most one in a turn.
const INTERVAL: Duration = Duration::from_millis(250);

/// A node's self-test fails if no probe has returned for this long.
const PATIENCE: Duration = Duration::from_secs(4);

/// However late one of its own probes returns, that shows that packets reach the node.
const SELF_TEST_SLACK: Duration = Duration::from_secs(30);

pub(super) struct Probe {
    pub(super) path: Path,
    /// The candidate that it tests, unless that is this node.
    pub(super) subject: Option<NodeId>,
}

impl Probe {
    /// How long it may take, where a loop may take `slack` beyond its delays.
    pub(super) fn time_allowed(&self, slack: Duration) -> Duration {
        if self.subject.is_some() { slack } else { SELF_TEST_SLACK }
    }
}

#[derive(Default)]
pub(super) struct Prober {
    pub(super) self_test: SelfTest,
    testing_since: Option<Moment>,
    next: Moment,
    /// Candidates take turns.
    turn: usize,
}

impl Prober {
    /// The probe to send now, if one is due. `us` is this node with the keys that it has in use.
    pub(super) fn next(
        &mut self,
        view: &View,
        us: &Node,
        now: Moment,
        rng: &mut SecureRng,
    ) -> Option<Probe> {
        if now < self.next {
            return None;
        }
        if view.is_candidate(&us.id) && self.self_test != SelfTest::Passed {
            if now.since(*self.testing_since.get_or_insert(now)) >= PATIENCE {
                self.self_test = SelfTest::Failed;
                self.next = now.plus(INTERVAL);
            }
            return Some(Probe { path: draw_path(view, us, None, rng)?, subject: None });
        }
        // Only the reports of listed nodes count.
        let is_subject = |node: &&Node| node.position != us.position && view.lists(us);
        let subjects = Vec::from_iter(view.candidates.iter().filter(is_subject));
        self.turn = (self.turn + 1).checked_rem(subjects.len())?;
        self.next = now.plus(INTERVAL / subjects.len() as u32);
        let subject = subjects[self.turn];
        Some(Probe { path: draw_path(view, us, Some(subject), rng)?, subject: Some(subject.id) })
    }
}

/// Through `subject`, and a random listed node of each other layer.
fn draw_path(view: &View, us: &Node, subject: Option<&Node>, rng: &mut SecureRng) -> Option<Path> {
    let listed = view.document.as_ref().unwrap_or(&view.routes);
    let layers = listed.parameters().layers;
    let mut position = us.position;
    let mut nodes = Vec::new();
    for _ in 0..layers {
        position = position.next(layers);
        let layer = listed.layer(position);
        let drawn = layer.get(rng.random_range(0..layer.len().max(1)))?;
        let node = subject.filter(|node| node.position == position).unwrap_or(drawn);
        nodes.push(view.routes.node(&node.id)?);
    }
    Some(Path::without_delays(nodes.into_iter().chain([us])))
}
