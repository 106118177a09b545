//! The sizes and offsets of a packet: `alpha | mac | routing | payload`.

use std::ops::{Range, RangeInclusive};

use super::format::{Format, MAC};
use super::payload::PADDING_BYTES;

const HOPS: RangeInclusive<usize> = 5..=12;
/// Lioness needs more than its 32-byte left half. The upper limit only keeps counters from overflow.
const PAYLOAD_BYTES: RangeInclusive<usize> = 33..=1 << 30;

/// The shape that all packets of a network share.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Geometry {
    hops: usize,
    payload_bytes: usize,
}

/// Why there is no such [`Geometry`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum GeometryError {
    /// The header would have room for too few or too many hops.
    #[error("a header has room for {min} to {max} hops, not {0}", min = HOPS.start(), max = HOPS.end())]
    Hops(usize),
    /// The payload would be too short or too long.
    #[error("a payload has from 33 bytes to 1 GiB, not {0} bytes")]
    PayloadBytes(usize),
}

impl Geometry {
    /// Five hops and a payload of 1,024 bytes: a packet of 1,372 bytes.
    pub const DEFAULT: Self = Self { hops: 5, payload_bytes: 1024 };

    /// Packets with room for `hops` hops (5 to 12) and a payload of `payload_bytes` (33 or more).
    pub fn new(hops: usize, payload_bytes: usize) -> Result<Self, GeometryError> {
        if !HOPS.contains(&hops) {
            return Err(GeometryError::Hops(hops));
        }
        if !PAYLOAD_BYTES.contains(&payload_bytes) {
            return Err(GeometryError::PayloadBytes(payload_bytes));
        }
        Ok(Self { hops, payload_bytes })
    }

    /// The length of the longest path.
    pub const fn hops(&self) -> usize {
        self.hops
    }

    /// The size of the header, and so the offset of the payload.
    pub const fn header_bytes(&self) -> usize {
        // In `kem`, the shorter final instruction makes up for the longer steps.
        MAC.end + self.hops * Format::Sphinx.step_bytes()
    }

    /// The size of the payload, padding included.
    pub const fn payload_bytes(&self) -> usize {
        self.payload_bytes
    }

    /// The size of a whole packet.
    pub const fn packet_bytes(&self) -> usize {
        self.header_bytes() + self.payload_bytes
    }

    /// The size of the largest message.
    pub const fn message_bytes(&self) -> usize {
        self.payload_bytes - PADDING_BYTES
    }

    /// Where the routing block lies in a packet.
    pub(crate) const fn routing(&self) -> Range<usize> {
        MAC.end..self.header_bytes()
    }
}

impl Default for Geometry {
    fn default() -> Self {
        Self::DEFAULT
    }
}
