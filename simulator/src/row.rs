//! One row of an experiment's results.

use serde_json::{Map, Value};

/// The parameters and the results at one point of a sweep.
pub(crate) struct Row {
    pub(crate) parameters: Map<String, Value>,
    pub(crate) results: Vec<(&'static str, f64)>,
}

impl Row {
    /// A result or a parameter, or NaN if there is none with that key.
    pub(crate) fn get(&self, key: &str) -> f64 {
        let result = self.results.iter().find(|(name, _)| *name == key).map(|(_, value)| *value);
        result.or_else(|| self.parameters.get(key)?.as_f64()).unwrap_or(f64::NAN)
    }
}
