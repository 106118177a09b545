//! The directory's documents, as they bear on this client at one time.

use std::sync::Arc;
use std::time::SystemTime;

use loopmix_base::clock::{Moment, Now};
use loopmix_directory::Catalog;
use loopmix_protocol::{Epoch, Node, NodeId, Topology};

/// The epochs that reply blocks are made for: the current one and the next two.
pub(crate) const REPLY_EPOCHS: usize = 3;

pub(crate) struct NetworkView {
    /// Its wall clock follows the provider's.
    pub(crate) now: Now,
    pub(crate) epoch: Epoch,
    pub(crate) catalog: Arc<Catalog>,
    pub(crate) provider_id: NodeId,
}

impl NetworkView {
    /// The current topology, if it lists this client's provider.
    pub(crate) fn topology(&self) -> Option<&Topology> {
        let topology = self.catalog.documents().get(&self.epoch)?;
        topology.provider(&self.provider_id).map(|_| &**topology)
    }

    pub(crate) fn provider(&self) -> Option<&Node> {
        self.topology()?.provider(&self.provider_id)
    }

    /// Why there is no topology that this client can use, if there is none. `host` is the time by
    /// the host's own clocks, which only a fault of theirs is to be blamed on.
    pub(crate) fn problem(&self, host: Now) -> Option<String> {
        let epoch = self.epoch;
        if !self.catalog.documents().contains_key(&epoch) {
            return Some(format!("in epoch {epoch}, {}", self.catalog.why_missing(epoch, host)));
        }
        self.topology().is_none().then(|| {
            "the topology does not list its provider: that is down, or `provider` is wrong".into()
        })
    }

    /// The topologies for which to make reply blocks.
    pub(crate) fn coming_topologies(&self) -> Vec<Arc<Topology>> {
        let coming = self
            .catalog
            .within_reach(self.epoch)
            .filter(|(epoch, _)| **epoch >= self.epoch)
            .take(REPLY_EPOCHS);
        coming.map(|(_, topology)| Arc::clone(topology)).collect()
    }

    /// The network's time at `moment`.
    pub(crate) fn time_at(&self, moment: Moment) -> SystemTime {
        self.now.wall + moment.since(self.now.moment) - self.now.moment.since(moment)
    }
}
