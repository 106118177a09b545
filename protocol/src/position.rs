//! The stratified layout, and the rule of who may send to whom.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A node's layer. Mixes are in layers 1 and up; providers, in layer 0, come before the first and
/// after the last, which closes the layers into a ring.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Position(pub u8);

impl Position {
    /// Where the providers are.
    pub const PROVIDER: Self = Self(0);

    /// Every position in a network with this many mix layers, providers first.
    pub fn all(layers: u8) -> impl Iterator<Item = Self> {
        (0..=layers).map(Self)
    }

    /// The only position that this one may send to.
    pub fn next(self, layers: u8) -> Self {
        if self.0 >= layers { Self::PROVIDER } else { Self(self.0 + 1) }
    }

    /// The only position that this one takes packets from, a provider's own users aside.
    pub fn previous(self, layers: u8) -> Self {
        Self(self.0.checked_sub(1).unwrap_or(layers))
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            0 => f.write_str("the provider layer"),
            layer => write!(f, "layer {layer}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn providers_close_the_ring() {
        let next: Vec<_> = Position::all(3).map(|at| at.next(3).0).collect();
        assert_eq!(next, [1, 2, 3, 0]);
        for layers in 1..=10 {
            assert!(Position::all(layers).all(|at| at.next(layers).previous(layers) == at));
        }
    }
}
