//! A provider's spool, in which mail waits for a pull or for the store.

use std::time::Duration;

use crate::MappedTable;

use crate::sizing::filter::DEFAULT_MAX_RATE;

/// The most packets that a spool can hold.
pub const MOST_SLOTS: u64 = 1 << 24;

/// How long mail for an online user stays there, before it goes to the store after all.
pub const HOLD: Duration = Duration::from_secs(5);

/// Whether users who pull this often get their mail from there. A packet must stay for one pull to
/// fetch it and for the next to confirm it, or it would come a second time from the store.
pub fn serves_pulls(pull_interval: Duration) -> bool {
    pull_interval < HOLD / 2
}

/// The words of a slot before its payload: its owner, its kind, and two of identifier.
pub const SLOT_HEADER_WORDS: usize = 4;

/// The slots of a node with this `max_rate`, unless its config says otherwise.
pub fn default_slots(max_rate: u32) -> u64 {
    (u64::from(max_rate) * 65_536 / u64::from(DEFAULT_MAX_RATE)).clamp(4096, 1 << 20)
}

/// The size of its file. Each slot has one more word, for its state.
pub fn bytes(slots: u64, payload_bytes: usize) -> u64 {
    let words = 1 + SLOT_HEADER_WORDS + payload_bytes.div_ceil(8);
    MappedTable::HEADER_BYTES as u64 + slots * 8 * words as u64
}
