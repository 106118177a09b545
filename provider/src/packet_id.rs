//! Which packet a receipt is for: one in the spool, or one in the store.

use loopmix_base::clock::Moment;

use crate::store::Serial;

/// A spooled packet's number has as much of its time of arrival as fits beside its slot.
const STAMP_BITS: u32 = 39;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum PacketId {
    Spooled(SpoolId),
    Stored(Serial),
}

/// A slot of the spool, and which of the packets that it has held.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct SpoolId {
    pub(super) slot: usize,
    stamp: u64,
}

impl SpoolId {
    pub(super) fn new(slot: usize, arrival: Moment) -> Self {
        Self { slot, stamp: arrival.as_nanos() % (1 << STAMP_BITS) }
    }
}

impl PacketId {
    /// For the receipt of a dummy. No stored packet has this serial number.
    pub(super) const DUMMY: Self = Self::Stored(Serial(0));

    /// Serial numbers are positive, which leaves the negative numbers for the spool.
    pub(super) fn to_bits(self) -> u64 {
        match self {
            Self::Spooled(SpoolId { slot, stamp }) => !((slot as u64) << STAMP_BITS | stamp),
            Self::Stored(serial) => serial.0.cast_unsigned(),
        }
    }

    pub(super) fn from_bits(bits: u64) -> Self {
        match bits.cast_signed() {
            serial @ 0.. => Self::Stored(Serial(serial)),
            _ => Self::Spooled(SpoolId {
                slot: (!bits >> STAMP_BITS) as usize,
                stamp: !bits % (1 << STAMP_BITS),
            }),
        }
    }
}

#[cfg(test)]
mod tests {
    use loopmix_os::sizing::spool::MOST_SLOTS;

    use super::*;

    #[test]
    fn the_extremes_of_both_kinds_keep_their_kind() {
        let last = SpoolId::new(MOST_SLOTS as usize - 1, Moment::from_nanos(u64::MAX));
        let spooled = [SpoolId::new(0, Moment::default()), last].map(PacketId::Spooled);
        let stored = [PacketId::DUMMY, PacketId::Stored(Serial(i64::MAX))];
        for id in spooled.into_iter().chain(stored) {
            assert_eq!(PacketId::from_bits(id.to_bits()), id);
        }
    }
}
