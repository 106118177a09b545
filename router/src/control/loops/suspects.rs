//! Finding the node that loses loops, by a two-proportion z-test within each layer.
//!
//! Paths are drawn uniformly, so the nodes of one layer see the same loss unless one of them causes
//! it. A node alone in its layer cannot be told from the rest of the path, and is never named.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use loopmix_protocol::{NodeId, Topology};

use crate::status::NodeLoss;

/// Verdicts kept for each node of the widest layer.
const VERDICTS_PER_NODE: usize = 200;

/// Standard errors by which a node must stand out. Chance does that about once in 300,000 looks.
const EVIDENCE: f64 = 4.5;

/// A smaller excess of loss is not worth an operator's time.
const LEAST_EXCESS: f64 = 0.05;

#[derive(Clone, Copy, Default)]
struct Score {
    loops: u32,
    lost: u32,
}

#[derive(Default)]
pub(super) struct SuspectFinder {
    topology: Option<Arc<Topology>>,
    window: usize,
    recent: VecDeque<(Vec<NodeId>, bool)>,
}

impl SuspectFinder {
    pub(super) fn learn(&mut self, topology: &Arc<Topology>) {
        let layers = topology.nodes().chunk_by(|a, b| a.position == b.position);
        self.window = VERDICTS_PER_NODE * layers.map(<[_]>::len).max().unwrap_or(1);
        self.topology = Some(Arc::clone(topology));
    }

    pub(super) fn record(&mut self, through: Vec<NodeId>, returned: bool) {
        self.recent.push_back((through, returned));
        self.recent.drain(..self.recent.len().saturating_sub(self.window));
    }

    /// The current topology's nodes that recent loops went through.
    pub(super) fn report(&self) -> Vec<NodeLoss> {
        let mut scores = HashMap::<NodeId, Score>::new();
        for (through, returned) in &self.recent {
            for id in through {
                let score = scores.entry(*id).or_default();
                *score = score.plus(Score { loops: 1, lost: u32::from(!returned) });
            }
        }
        let nodes = self.topology.as_ref().map_or(&[][..], |topology| topology.nodes());
        let mut report = Vec::new();
        for layer in nodes.chunk_by(|a, b| a.position == b.position) {
            let scored = || layer.iter().filter_map(|node| Some((node, *scores.get(&node.id)?)));
            let all = scored().fold(Score::default(), |sum, (_, score)| sum.plus(score));
            report.extend(scored().map(|(node, score)| NodeLoss {
                name: node.name.clone(),
                layer: node.position.0,
                loops: score.loops,
                lost: score.lost,
                suspect: score.stands_out_from(all),
            }));
        }
        report.sort_by(|a, b| (a.layer, &a.name).cmp(&(b.layer, &b.name)));
        report
    }
}

impl Score {
    fn plus(self, other: Self) -> Self {
        Self { loops: self.loops + other.loops, lost: self.lost + other.lost }
    }

    fn loss(self) -> f64 {
        f64::from(self.lost) / f64::from(self.loops)
    }

    /// A two-proportion z-test against the rest of `layer`, which includes this score.
    fn stands_out_from(self, layer: Self) -> bool {
        let rest = Self { loops: layer.loops - self.loops, lost: layer.lost - self.lost };
        // The normal approximation needs some losses, and something to compare with.
        if self.lost < 10 || rest.loops < 10 {
            return false;
        }
        let sizes = 1.0 / f64::from(self.loops) + 1.0 / f64::from(rest.loops);
        let error = (layer.loss() * (1.0 - layer.loss()) * sizes).sqrt();
        self.loss() - rest.loss() > LEAST_EXCESS.max(EVIDENCE * error)
    }
}
