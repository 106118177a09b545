//! Finding the node or the link that loses loops, by two-proportion z-tests.
//!
//! Paths are drawn uniformly, so the nodes of one layer see the same loss unless one of them causes
//! it, and so do the links between two layers. A lossy link also makes both its ends stand out, so
//! a node is named only if no single link explains its loss.

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use loopmix_protocol::{NodeId, Topology};

use crate::control::status::{LinkLoss, NodeLoss};

/// Verdicts kept for each node of the widest layer.
const VERDICTS_PER_NODE: usize = 200;

/// Standard errors by which a node or a link must stand out. Chance does that about once in 300,000
/// looks.
const EVIDENCE: f64 = 4.5;

/// The same for a node that has stood out, once its worst link is left out of the count.
const FURTHER_EVIDENCE: f64 = 3.5;

/// A smaller excess of loss is not worth an operator's time.
const LEAST_EXCESS: f64 = 0.05;

/// A node that loses this much has most likely stopped, even if loops reach it by one link only.
const NEARLY_ALL: f64 = 0.95;

/// The most links that one report names.
const MOST_LINKS: usize = 8;

/// A loop's path, from this node back to it, and whether the loop returned.
struct Verdict {
    path: Vec<NodeId>,
    returned: bool,
}

/// A node or a link: a place on the path, and the one or two nodes from there on.
type Part<'a> = (usize, &'a [NodeId]);

const NODE: usize = 1;
const LINK: usize = 2;

impl Verdict {
    fn parts(&self, length: usize) -> impl Iterator<Item = Part<'_>> {
        self.path.windows(length).enumerate()
    }

    fn crosses(&self, (place, nodes): Part) -> bool {
        self.path.get(place..).is_some_and(|rest| rest.starts_with(nodes))
    }
}

#[derive(Default)]
pub(super) struct Findings {
    /// The current topology's nodes that recent loops went through.
    pub(super) nodes: Vec<NodeLoss>,
    pub(super) links: Vec<LinkLoss>,
}

#[derive(Default)]
pub(super) struct SuspectFinder {
    network: Option<(Arc<Topology>, NodeId)>,
    window: usize,
    recent: VecDeque<Verdict>,
}

impl SuspectFinder {
    pub(super) fn learn(&mut self, topology: &Arc<Topology>, us: NodeId) {
        let layers = topology.nodes().chunk_by(|a, b| a.position == b.position);
        self.window = VERDICTS_PER_NODE * layers.map(<[_]>::len).max().unwrap_or(1);
        self.network = Some((Arc::clone(topology), us));
    }

    pub(super) fn record(&mut self, through: Vec<NodeId>, returned: bool) {
        let Some((_, us)) = self.network else { return };
        self.recent.push_back(Verdict { path: [&[us][..], &through, &[us]].concat(), returned });
        self.recent.drain(..self.recent.len().saturating_sub(self.window));
    }

    pub(super) fn report(&self) -> Findings {
        let Some((topology, us)) = &self.network else { return Findings::default() };
        let all = Vec::from_iter(&self.recent);
        let mut unexplained = all.clone();
        let mut nodes = Vec::new();
        let scores = Scores::of(&all, NODE);
        for (&part, &Score { loops, lost }) in
            scores.parts.iter().filter(|((_, ids), _)| ids[0] != *us)
        {
            let Some(node) = topology.node(&part.1[0]) else { continue };
            let suspect = scores.evidence(part) > EVIDENCE && no_link_explains(&all, part);
            if suspect {
                unexplained.retain(|verdict| !verdict.crosses(part));
            }
            let name = node.name.clone();
            nodes.push(NodeLoss { name, layer: node.position.0, loops, lost, suspect });
        }
        nodes.sort_by(|a, b| (a.layer, &a.name).cmp(&(b.layer, &b.name)));

        let name = |id| topology.node(id).map(|node| node.name.clone());
        let links = lossy_links(unexplained).into_iter().filter_map(
            |((_, ends), Score { loops, lost })| {
                Some(LinkLoss { from: name(&ends[0])?, to: name(&ends[1])?, loops, lost })
            },
        );
        Findings { nodes, links: links.collect() }
    }
}

/// Whether a node still stands out without its worst link in, and without its worst link out.
fn no_link_explains(all: &[&Verdict], node: Part) -> bool {
    let through = Vec::from_iter(all.iter().copied().filter(|verdict| verdict.crosses(node)));
    let links = Scores::of(&through, LINK);
    [node.0 - 1, node.0].into_iter().all(|place| {
        let side = Vec::from_iter(links.parts.iter().filter(|((at, _), _)| *at == place));
        match side.iter().max_by_key(|(_, score)| score.lost) {
            Some((_, only)) if side.len() == 1 => only.loss() >= NEARLY_ALL,
            Some(&(&worst, _)) => {
                let rest =
                    Vec::from_iter(all.iter().copied().filter(|verdict| !verdict.crosses(worst)));
                Scores::of(&rest, NODE).evidence(node) > FURTHER_EVIDENCE
            }
            None => false,
        }
    })
}

/// A lossy link makes those before and after it stand out too, though less. So the clearest one is
/// taken first, and its loops are then left out.
fn lossy_links(mut verdicts: Vec<&Verdict>) -> Vec<(Part<'_>, Score)> {
    let clearest = || {
        let scores = Scores::of(&verdicts, LINK);
        let ranked =
            scores.parts.iter().map(|(&link, &score)| (scores.evidence(link), link, score));
        let (evidence, link, score) = ranked.max_by(|a, b| a.0.total_cmp(&b.0))?;
        verdicts.retain(|verdict| !verdict.crosses(link));
        (evidence > EVIDENCE).then_some((link, score))
    };
    std::iter::from_fn(clearest).take(MOST_LINKS).collect()
}

/// The fate of some loops: in all, and for each node or each link.
struct Scores<'a> {
    all: Score,
    parts: BTreeMap<Part<'a>, Score>,
}

impl<'a> Scores<'a> {
    fn of(verdicts: &[&'a Verdict], length: usize) -> Self {
        let mut scores = Self { all: Score::default(), parts: BTreeMap::new() };
        for verdict in verdicts {
            scores.all.count(verdict);
            for part in verdict.parts(length) {
                scores.parts.entry(part).or_default().count(verdict);
            }
        }
        scores
    }

    /// By how many standard errors the loops through `part` fare worse than the others. It is zero
    /// if the excess is small, or there is too little to compare.
    fn evidence(&self, part: Part<'a>) -> f64 {
        let all = self.all;
        let through = self.parts.get(&part).copied().unwrap_or_default();
        let rest = Score { loops: all.loops - through.loops, lost: all.lost - through.lost };
        // The normal approximation needs some losses.
        if through.lost < 10 || rest.loops < 10 || through.loss() - rest.loss() <= LEAST_EXCESS {
            return 0.0;
        }
        let sizes = 1.0 / f64::from(through.loops) + 1.0 / f64::from(rest.loops);
        (through.loss() - rest.loss()) / (all.loss() * (1.0 - all.loss()) * sizes).sqrt()
    }
}

#[derive(Clone, Copy, Default)]
struct Score {
    loops: u32,
    lost: u32,
}

impl Score {
    fn count(&mut self, verdict: &Verdict) {
        self.loops += 1;
        self.lost += u32::from(!verdict.returned);
    }

    fn loss(self) -> f64 {
        f64::from(self.lost) / f64::from(self.loops)
    }
}
