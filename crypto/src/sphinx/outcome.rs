//! What unwrapping a packet comes to.

use std::fmt;

/// The result of unwrapping one packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The slice now holds the packet for the next hop.
    Forward {
        /// To be checked against the replay filter before the packet goes on.
        tag: ReplayTag,
        /// The next hop.
        address: [u8; 32],
        /// How long the sender asks this hop to hold the packet.
        delay_ns: u64,
    },
    /// This was the last hop. The decrypted payload follows the header; see [`crate::open_payload`].
    Final {
        /// To be checked against the replay filter before the payload is delivered.
        tag: ReplayTag,
        /// Whom the payload is for.
        destination: [u8; 32],
        /// The sender's label for this packet.
        identifier: [u8; 16],
    },
    /// The packet is invalid, and its bytes are unchanged.
    Rejected(Rejection),
}

/// A rejection, to fill an array with before unwrapping.
impl Default for Outcome {
    fn default() -> Self {
        Self::Rejected(Rejection::Size)
    }
}

/// Why a packet is invalid, in the order of the checks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Rejection {
    /// Its length is not the geometry's.
    Size,
    /// Its group element has low order, so the shared secret is no secret.
    LowOrderPoint,
    /// Its header was altered, or made for another key.
    Mac,
    /// It asks for neither forwarding nor delivery.
    Flag,
    /// Its version is neither 259 nor 260.
    Version,
}

impl Rejection {
    /// A stable name, for counters and scripts.
    pub const fn as_str(&self) -> &'static str {
        match self {
            Self::Size => "size",
            Self::LowOrderPoint => "low_order_point",
            Self::Mac => "mac",
            Self::Flag => "flag",
            Self::Version => "version",
        }
    }
}

impl fmt::Display for Rejection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// Names a packet at one hop. It comes from the shared secret, so every encoding of the packet's
/// group element gives the same tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ReplayTag([u8; 32]);

impl ReplayTag {
    /// Takes any 32 bytes as a tag.
    pub const fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    /// The tag's bytes.
    pub const fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }
}
