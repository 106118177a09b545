//! Notices when a layer shrinks sharply. Whoever blocks honest nodes gains a larger share of paths.

use std::collections::BTreeMap;

use loopmix_protocol::{Epoch, Position, Topology};

/// A day of default epochs. So shrinking a layer by small steps shows too.
const EPOCHS_REMEMBERED: usize = 72;

/// How many nodes each layer has had, by epoch.
#[derive(Clone, Debug, Default)]
pub(crate) struct LayerSizes(BTreeMap<Epoch, BTreeMap<Position, usize>>);

impl LayerSizes {
    pub(crate) fn record(&mut self, topology: &Topology) {
        let size = |position| (position, topology.layer(position).len());
        self.0.insert(
            topology.epoch(),
            Position::all(topology.parameters().layers).map(size).collect(),
        );
        if self.0.len() > EPOCHS_REMEMBERED {
            self.0.pop_first();
        }
    }

    /// Names the first layer, from the epoch `first` on, that has at most half of the nodes it has had.
    pub(crate) fn warning(&self, first: Epoch) -> Option<String> {
        let mut layers = self
            .0
            .range(first..)
            .flat_map(|(epoch, sizes)| sizes.iter().map(move |layer| (epoch, layer)));
        layers.find_map(|(epoch, (position, size))| {
            let most = self.0.range(..epoch).filter_map(|(_, sizes)| sizes.get(position)).max()?;
            (2 * size <= *most).then(|| {
                format!("{position} has shrunk from {most} nodes to {size}, so a path is more likely to meet a corrupt one")
            })
        })
    }
}
