//! The two packet formats, and the sizes in which they differ.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

/// Where the sender's one-time public key lies in a packet.
pub(crate) const ALPHA: Range<usize> = 0..32;
/// Where the MAC of the routing block lies in a packet.
pub(crate) const MAC: Range<usize> = 32..48;

/// How a hop gets the next hop's `alpha`, the public key at the front of a packet. Packets of both
/// formats have the same sizes. Parse one from `sphinx` or `kem`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Format {
    /// Sphinx, as Nym has it: a hop blinds `alpha`, with a second curve multiplication.
    #[default]
    Sphinx,
    /// KEM Sphinx: a hop finds the next `alpha` in its routing block. These bytes are loopmix's own,
    /// and have had no audit.
    Kem,
}

/// No [`Format`] has this name.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("there is no packet format named {0:?}; choose sphinx or kem")]
pub struct UnknownFormat(String);

impl Format {
    /// Every format of this release.
    pub const ALL: &[Self] = &[Self::Sphinx, Self::Kem];

    /// The name that parses to this format.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Sphinx => "sphinx",
            Self::Kem => "kem",
        }
    }

    /// A node's `address` as the hop before it learns it. `kem` has room for only the first 8 bytes,
    /// and gives zeros for the rest.
    pub fn shorten_address(self, mut address: [u8; 32]) -> [u8; 32] {
        address[self.address_bytes()..].fill(0);
        address
    }

    /// The MAC of a packet's header, which nobody but its sender can change without spoiling it.
    #[doc(hidden)]
    #[inline]
    pub fn header_mac(self, packet: &[u8]) -> Option<&[u8; 16]> {
        match self {
            Self::Sphinx | Self::Kem => packet.get(MAC)?.first_chunk(),
        }
    }

    pub(crate) const fn address_bytes(self) -> usize {
        match self {
            Self::Sphinx => 32,
            Self::Kem => 8,
        }
    }

    /// The room that each forwarding hop takes in the routing block.
    pub(crate) const fn step_bytes(self) -> usize {
        match self {
            Self::Sphinx => 60,
            Self::Kem => 61,
        }
    }

    /// The part of the next hop's header with which a step ends.
    pub(crate) const fn carried(self) -> Range<usize> {
        match self {
            Self::Sphinx => MAC,
            Self::Kem => ALPHA.start..MAC.end,
        }
    }

    /// Where the [carried](Self::carried) bytes lie in a step.
    pub(crate) const fn carried_in_step(self) -> Range<usize> {
        let carried = self.carried();
        self.step_bytes() - (carried.end - carried.start)..self.step_bytes()
    }
}

impl FromStr for Format {
    type Err = UnknownFormat;

    fn from_str(name: &str) -> Result<Self, UnknownFormat> {
        let named = Self::ALL.iter().find(|format| format.name() == name);
        named.copied().ok_or_else(|| UnknownFormat(name.into()))
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
