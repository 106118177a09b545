//! What the accounts and the spool synchronise with. The models compile those again, with loom's
//! types under these names.

pub(super) use std::sync::OnceLock;
pub(super) use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, fence};

/// The length of a table of these types. A model makes each one tiny.
pub(super) const fn table_length(length: usize) -> usize {
    length
}
