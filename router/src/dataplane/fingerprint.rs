//! Keyed hashing (SipHash-1-3) of an item to a cache line of a table, and a 32-bit fingerprint.

use loopmix_os::MappedTable;
use loopmix_os::sizing::filter::SLOTS_PER_LINE;
use siphasher::sip128::SipHasher13;

/// No fingerprint has this value.
pub(crate) const EMPTY: u32 = 0;

/// Where the search for an item starts, and what it looks for.
#[derive(Clone, Copy, Default)]
pub struct Probe {
    /// The first slot of a cache line.
    pub(crate) start: usize,
    pub(crate) fingerprint: u32,
}

/// Its key is secret, so that no sender can crowd one part of the table.
pub(crate) struct Fingerprinter {
    hasher: SipHasher13,
    lines: usize,
}

impl Fingerprinter {
    pub(crate) fn new(key: &[u8; 16], table: &MappedTable) -> Self {
        Self { hasher: SipHasher13::new_with_key(key), lines: table.slots().len() / SLOTS_PER_LINE }
    }

    #[inline]
    pub(crate) fn probe_for(&self, item: &[u8]) -> Probe {
        let hash = self.hasher.hash(item);
        let line = (u128::from(hash.h1) * self.lines as u128) >> 64;
        Probe {
            start: line as usize * SLOTS_PER_LINE,
            fingerprint: (hash.h2 as u32).max(EMPTY + 1),
        }
    }
}
