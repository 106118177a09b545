//! What the node knows of each epoch: from its two documents, and from the authorities' candidates.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use loopmix_directory::Revisions;
use loopmix_protocol::{Candidates, Epoch, Node, NodeId, Parameters, Quorum, Revision, Topology};

/// One epoch.
#[derive(Debug)]
pub(super) struct View {
    /// The document that clients draw paths from. A new network has none while its nodes test
    /// themselves.
    pub(super) document: Option<Arc<Topology>>,
    /// The nodes that are to prove that they forward, as the document does not list them so.
    pub(super) candidates: Vec<Node>,
    /// All of those, and the early document's nodes. Clients of the first release and reply blocks
    /// still send through a node that the revised document leaves out.
    pub(super) routes: Arc<Topology>,
}

impl View {
    /// `documents` are the epoch's, in the order of their signing.
    fn new(
        epoch: Epoch,
        documents: &[&Arc<Topology>],
        mut candidates: Vec<Node>,
        parameters: Option<&Parameters>,
    ) -> Option<Self> {
        let document = documents.last().copied();
        let parameters = document.map(|document| document.parameters()).or(parameters)?;
        let is_listed = |node: &Node| {
            let listed = document.and_then(|document| document.node(&node.id));
            listed.is_some_and(|listed| (listed.address, listed.keys) == (node.address, node.keys))
        };
        candidates.retain(|node| !is_listed(node) && node.position.0 <= parameters.layers);

        let all = documents.iter().flat_map(|document| document.nodes()).chain(&candidates);
        let latest: BTreeMap<NodeId, &Node> = all.map(|node| (node.id, node)).collect();
        // A node that has a new identity may have kept its name, and names play no part in routing.
        let renamed = |node: &Node| {
            let mut node = node.clone();
            if document.is_none_or(|document| document.node(&node.id).is_none()) {
                node.name = format!("{:.16}", node.id);
            }
            node
        };
        let routes =
            Topology::new(epoch, parameters.clone(), latest.into_values().map(renamed).collect());
        let routes = routes.map(Arc::new).ok().or(document.cloned())?;
        Some(Self { document: document.cloned(), candidates, routes })
    }

    /// A view that is just this document.
    #[cfg(test)]
    pub(super) fn of(document: &Arc<Topology>, candidates: Vec<Node>) -> Self {
        Self::new(document.epoch(), &[document], candidates, None).unwrap()
    }

    /// Whether clients can use `node` as it is.
    pub(super) fn lists(&self, node: &Node) -> bool {
        let listed = self.document.as_ref().and_then(|document| document.node(&node.id));
        listed.is_some_and(|listed| listed.keys == node.keys)
    }

    pub(super) fn is_candidate(&self, id: &NodeId) -> bool {
        self.candidates.iter().any(|node| node.id == *id)
    }
}

#[derive(Default)]
pub(super) struct Views {
    pub(super) by_epoch: BTreeMap<Epoch, View>,
    /// What they were made from.
    revisions: Revisions,
    lists: Vec<Arc<Candidates>>,
}

impl Views {
    /// `lists` has the latest one of each authority that has given any.
    pub(super) fn update(
        &mut self,
        revisions: &Revisions,
        lists: Vec<Arc<Candidates>>,
        quorum: &Quorum,
    ) {
        let serials =
            |lists: &[Arc<Candidates>]| Vec::from_iter(lists.iter().map(|list| list.serial));
        if revisions.keys().eq(self.revisions.keys()) && serials(&lists) == serials(&self.lists) {
            return;
        }
        let all = Vec::from_iter(lists.iter().map(Arc::as_ref));
        let parameters = quorum.agreed(all.iter().map(|list| &list.parameters));
        let documented = revisions.keys().map(|id| id.epoch);
        let epochs = documented.chain(all.iter().flat_map(|list| list.nodes.keys().copied()));
        let mut views = BTreeMap::new();
        for epoch in BTreeSet::from_iter(epochs) {
            let held =
                Revision::ALL.iter().filter_map(|revision| revisions.get(&revision.of(epoch)));
            let candidates = Candidates::agreed(&all, epoch, quorum);
            let Some(mut view) = View::new(epoch, &Vec::from_iter(held), candidates, parameters)
            else {
                continue;
            };
            // Link keys are derived again only for routes that are not the very same.
            if let Some(old) = self.by_epoch.get(&epoch).filter(|old| old.routes == view.routes) {
                view.routes = Arc::clone(&old.routes);
            }
            views.insert(epoch, view);
        }
        *self = Self { by_epoch: views, revisions: revisions.clone(), lists };
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dataplane::test_network::{EPOCH, Net};

    #[test]
    fn routes_have_every_node_at_its_latest_address_and_one_authority_of_three_adds_none() {
        let whole = Net::new(EPOCH).topology;
        let part = |left_out: [usize; 2], revision| {
            let kept = (0..8).filter(|node| !left_out.contains(node));
            let nodes = kept.map(|node| whole.nodes()[node].clone()).collect();
            let topology = Topology::new(EPOCH, whole.parameters().clone(), nodes).unwrap();
            (Revision::of(revision, EPOCH), Arc::new(topology.with_revision(revision)))
        };
        let revisions: Revisions =
            [part([3, 7], Revision::Early), part([5, 7], Revision::Revised)].into();
        let mut moved = whole.nodes()[2].clone();
        moved.address.set_port(9);
        let nodes = [(EPOCH, vec![moved.clone(), whole.nodes()[7].clone()])].into();
        let list =
            Arc::new(Candidates { serial: 1, parameters: whole.parameters().clone(), nodes });
        let quorum = Quorum::new((1..=3).map(|n| vec![NodeId([n; 32])]).collect(), None).unwrap();

        let mut views = Views::default();
        for (lists, count, port) in [(1, 7, 7400), (2, 8, 9)] {
            views.update(&revisions, vec![Arc::clone(&list); lists], &quorum);
            let view = &views.by_epoch[&EPOCH];
            assert_eq!(view.routes.nodes().len(), count);
            assert_eq!(view.routes.node(&moved.id).unwrap().address.port(), port);
            assert!(view.lists(&whole.nodes()[3]) && !view.lists(&whole.nodes()[5]));
        }
    }
}
