//! What a datagram says about its body.

use std::time::Duration;

use super::Link;
use crate::Epoch;

/// What a datagram's body is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// From a node to a node. The body is a Sphinx packet.
    Node = 1,
    /// From a client to its provider. The body is a Sphinx packet.
    UserPacket = 2,
    /// From a client to its provider. The body is a [`Pull`](crate::user::Pull).
    Pull = 3,
    /// From a provider to a client. The body is an [`Answer`](crate::user::Answer).
    Answer = 4,
}

impl Kind {
    pub(super) fn from_code(code: u8) -> Option<Self> {
        [Self::Node, Self::UserPacket, Self::Pull, Self::Answer]
            .into_iter()
            .find(|&kind| kind as u8 == code)
    }

    pub(super) fn link(self) -> Link {
        if self == Self::Node { Link::Node } else { Link::Client }
    }
}

/// A part of a duration that both ends know, in 65,536ths.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fraction(pub u16);

impl Fraction {
    const PARTS: u32 = 1 << 16;

    /// How much of `whole` a `part` is, rounded down, and always less than all of it.
    pub fn new(part: Duration, whole: Duration) -> Self {
        let parts = part.as_nanos() * u128::from(Self::PARTS) / whole.as_nanos().max(1);
        Self(parts.try_into().unwrap_or(u16::MAX))
    }

    /// This much of `whole`.
    pub fn of(self, whole: Duration) -> Duration {
        whole.saturating_mul(self.0.into()) / Self::PARTS
    }

    /// The most that rounding takes from a part of `whole`.
    pub fn resolution(whole: Duration) -> Duration {
        whole / Self::PARTS
    }
}

/// What the receiver of a datagram must know besides its body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    /// What the body is.
    pub kind: Kind,
    /// The epoch of the packet's Sphinx keys.
    pub epoch: Epoch,
    /// For a user's packet, how long the provider holds it, as a part of `max_delay`. It replaces
    /// the delay in the Sphinx header, which the maker of a reply block would know.
    pub first_delay: Fraction,
    /// From a client, when the datagram left, as a part of the link key's epoch.
    pub sent: Fraction,
}

impl Label {
    /// A label with zeros for what only clients say.
    pub fn new(kind: Kind, epoch: Epoch) -> Self {
        Self { kind, epoch, first_delay: Fraction(0), sent: Fraction(0) }
    }
}
