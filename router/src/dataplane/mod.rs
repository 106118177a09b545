//! Everything that runs on a pinned worker.

pub(crate) mod backend;
pub(crate) mod counters;
pub(crate) mod drop_reason;
pub(crate) mod feed;
pub(crate) mod replay;
