//! The seeds that fail today, because of faults in the product that are known and not yet fixed.

use std::collections::BTreeMap;

const LIST: &str = include_str!("../../known-failures.txt");

/// How a seed is expected to fail.
#[derive(Clone, Copy, Debug)]
pub struct KnownFailure {
    /// The [name](crate::Promise::name) of the promise that it breaks.
    pub promise: &'static str,
    /// What is wrong in the product.
    pub cause: &'static str,
}

/// The list, by seed.
pub fn known_failures() -> BTreeMap<u64, KnownFailure> {
    let lines = LIST.lines().filter(|line| !line.is_empty() && !line.starts_with('#'));
    lines.flat_map(|line| parse(line).unwrap_or_else(|| panic!("a bad line: {line}"))).collect()
}

/// Reads `PROMISE: SEED SEED...: CAUSE`.
fn parse(line: &'static str) -> Option<Vec<(u64, KnownFailure)>> {
    let (promise, rest) = line.split_once(": ")?;
    let (seeds, cause) = rest.split_once(": ")?;
    seeds
        .split(' ')
        .map(|seed| Some((seed.parse().ok()?, KnownFailure { promise, cause })))
        .collect()
}
