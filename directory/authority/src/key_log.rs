//! The epoch keys that each node has had in use. A node that was restored from a snapshot has
//! forgotten that, and asks.

use std::collections::{HashMap, VecDeque};

use loopmix_protocol::{KeyName, NodeId, Parameters};

/// Twice as many as can be valid at once.
const KEYS_PER_NODE: usize = 2 * (Parameters::MOST_GRACE_EPOCHS as usize + 2);

#[derive(Default)]
pub(crate) struct KeyLog(HashMap<NodeId, VecDeque<KeyName>>);

impl KeyLog {
    pub(crate) fn record(&mut self, node: NodeId, in_use: &[KeyName]) {
        let known = self.0.entry(node).or_default();
        for key in in_use.iter().take(KEYS_PER_NODE) {
            if !known.contains(key) {
                known.push_back(*key);
            }
        }
        known.drain(..known.len().saturating_sub(KEYS_PER_NODE));
    }

    pub(crate) fn has(&self, node: &NodeId, key: KeyName) -> bool {
        self.0.get(node).is_some_and(|known| known.contains(&key))
    }
}
