//! The replay filters of one node.

use std::time::Duration;

use crate::MappedTable;

/// The 32-bit slots in a cache line. A filter has a whole number of lines.
pub const SLOTS_PER_LINE: usize = 16;

/// Random 96-bit nonces are safe for 2^32 datagrams a key. Each forwarded packet takes a place in
/// its epoch's filter, so a filter below that size enforces the limit, with room left for loops.
pub const MOST_TAGS: u64 = 4_000_000_000;

/// The packets a second that a node's filters are sized for, unless its config says otherwise.
pub const DEFAULT_MAX_RATE: u32 = 100_000;

/// The tags that one key can meet in its lifetime, at `max_rate` a second.
pub fn capacity(max_rate: u64, key_lifetime: Duration) -> u64 {
    let seconds = key_lifetime.as_secs() + 1;
    max_rate.saturating_mul(seconds).min(MOST_TAGS)
}

/// The size of a filter for `capacity` tags: 4.88 bytes for each, and the header.
pub fn bytes(capacity: u64) -> u64 {
    // A table that is never more than 82% full keeps probing short.
    let lines = capacity.saturating_mul(50).div_ceil(41 * SLOTS_PER_LINE as u64);
    MappedTable::HEADER_BYTES as u64 + lines * (SLOTS_PER_LINE * size_of::<u32>()) as u64
}

/// A capacity whose filter and cache of recent datagrams together take about `bytes`.
pub fn capacity_within(bytes: u64) -> u64 {
    bytes / 5
}

/// The size of the cache of recent datagrams that goes with a filter for `capacity` tags. It has a
/// slot for every 32 tags, and at least 65,536.
pub fn recent_datagram_bytes(capacity: u64) -> u64 {
    let slots = (capacity / 32).max(1 << 16).next_multiple_of(SLOTS_PER_LINE as u64);
    MappedTable::HEADER_BYTES as u64 + slots * size_of::<u32>() as u64
}
