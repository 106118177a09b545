//! The verified documents that a member holds, and which of them it draws paths from.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::SystemTime;

use loopmix_protocol::{DocumentId, Epoch, Node, Position, Revision, Topology};

use crate::layer_sizes::LayerSizes;

/// The topology to draw paths from, for each epoch.
pub type Documents = BTreeMap<Epoch, Arc<Topology>>;

/// Every document that is held, also one that has been superseded.
pub type Revisions = BTreeMap<DocumentId, Arc<Topology>>;

#[derive(Clone, Debug, Default)]
pub(crate) struct Held {
    pub(crate) revisions: Revisions,
    pub(crate) documents: Documents,
    pub(crate) layer_sizes: LayerSizes,
    /// The epoch for which `documents` was worked out.
    current: Option<Epoch>,
}

impl Held {
    pub(crate) fn insert(&mut self, topology: Topology, current: Epoch) {
        let epoch = topology.epoch();
        self.revisions.insert(topology.id(), topology.into());
        if let Some(latest) = self.latest(epoch).cloned() {
            let before = self.layer_sizes.warning(epoch);
            self.layer_sizes.record(&latest);
            let after = self.layer_sizes.warning(epoch);
            if let Some(warning) = after.filter(|warning| Some(warning) != before.as_ref()) {
                log::warn!("in epoch {epoch}, {warning}");
            }
        }
        self.choose(current);
    }

    /// Forgets what has expired by `surely_past`, if there is such a time. Returns the oldest epoch
    /// that is left, if it has looked.
    pub(crate) fn advance(
        &mut self,
        current: Epoch,
        surely_past: Option<SystemTime>,
    ) -> Option<Epoch> {
        let count = self.revisions.len();
        // Without a document of the `current` epoch, the clock may be wrong however long it lasts.
        let time = surely_past.filter(|_| self.latest(current).is_some());
        if let Some(time) = time {
            self.revisions.retain(|id, held| time < held.parameters().validity(id.epoch).end);
        }
        if self.revisions.len() < count || self.current != Some(current) {
            self.choose(current);
        }
        time.and(self.documents.keys().next().copied())
    }

    fn latest(&self, epoch: Epoch) -> Option<&Arc<Topology>> {
        Revision::ALL.iter().rev().find_map(|revision| self.revisions.get(&revision.of(epoch)))
    }

    fn choose(&mut self, current: Epoch) {
        let revised = self.revisions.get(&Revision::Revised.of(current));
        let choose = |(id, topology): (&DocumentId, &Arc<Topology>)| {
            let is_forecast = id.epoch > current && id.revision == Revision::Early;
            let narrowed = revised.filter(|_| is_forecast).and_then(|now| narrow(topology, now));
            (id.epoch, narrowed.map_or_else(|| Arc::clone(topology), Arc::new))
        };
        // A revised document comes after the early one, and so takes its place.
        self.documents = self.revisions.iter().map(choose).collect();
        self.current = Some(current);
    }
}

/// A coming epoch's `early` document, without the mixes that are not listed `now`. So reply blocks
/// avoid a mix as soon as mail does. A layer that would be left with fewer nodes than it has `now`
/// stays whole, or an attacker could halve it twice.
fn narrow(early: &Topology, now: &Topology) -> Option<Topology> {
    let mut nodes = early.layer(Position::PROVIDER).to_vec();
    for position in Position::all(early.parameters().layers).skip(1) {
        let layer = early.layer(position);
        let is_listed = |node: &&Node| now.node(&node.id).is_some();
        let stays_whole = layer.iter().filter(is_listed).count() < now.layer(position).len();
        nodes.extend(layer.iter().filter(|node| stays_whole || is_listed(node)).cloned());
    }
    let is_narrower = nodes.len() < early.nodes().len();
    is_narrower.then(|| Topology::new(early.epoch(), early.parameters().clone(), nodes).ok())?
}
