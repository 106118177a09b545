//! Everything that runs on a pinned worker.

pub(crate) mod backend;
pub(crate) mod conveyor;
pub(crate) mod counters;
pub(crate) mod crew;
pub(crate) mod drop_reason;
pub(crate) mod feed;
#[cfg(test)]
pub(crate) mod fixture;
pub(crate) mod hatch;
mod lateness;
pub(crate) mod lobby;
mod pipeline;
pub(crate) mod replay;
mod send_progress;
pub(crate) mod snapshot;
pub(crate) mod stage;
pub(crate) mod time;
pub(crate) mod wicket;
mod worker;
