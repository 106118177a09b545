//! The time that a packet spends in each stage of forwarding or unwrapping.

use loopmix_node::Status;
use serde::ser::{Serialize, Serializer};

/// Nanoseconds a packet for each stage, in order. As JSON it is an object.
#[derive(Clone, Debug, Default)]
pub struct Stages(pub Vec<(String, f64)>);

impl Stages {
    /// The workers' elapsed time between two statuses, divided by `packets`.
    pub(crate) fn between(from: &Status, to: &Status, packets: f64) -> Self {
        let pairs = from.stages.iter().zip(&to.stages).filter(|_| packets > 0.0);
        Self(
            pairs
                .map(|(from, to)| (to.name.clone(), 1e9 * (to.seconds - from.seconds) / packets))
                .collect(),
        )
    }
}

impl Serialize for Stages {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_map(self.0.iter().map(|(name, nanos)| (name, nanos)))
    }
}
