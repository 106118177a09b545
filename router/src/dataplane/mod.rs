//! Everything that runs on a pinned worker.
//!
//! A [`worker`] moves frames between one queue of a [`backend`] and one [`pipeline`]. The
//! [`worker_pool`] starts the workers, and they pass packets to each other by [`hand_over`].
//! Other threads reach them only through the wait-free [`worker_channels`]. A provider's workers
//! each have a [`last_hop`] too.

pub(crate) mod backend;
pub(crate) mod clock;
pub(crate) mod counter;
pub(crate) mod counters;
mod delay_pool;
pub(crate) mod drop_reason;
pub(crate) mod fair_queue;
mod fingerprint;
mod hand_over;
#[cfg(test)]
mod hand_over_tests;
pub(crate) mod last_hop;
mod lateness;
pub(crate) mod load;
pub(crate) mod loop_channel;
#[cfg(test)]
mod models;
pub(crate) mod onward;
pub(crate) mod packet_channel;
pub(crate) mod pipeline;
mod recent_datagrams;
pub(crate) mod replay;
mod send_progress;
pub(crate) mod snapshot;
pub(crate) mod stage;
mod stage_timer;
mod sync;
#[cfg(any(test, feature = "test-network"))]
pub mod test_network;
mod tick;
pub(crate) mod watch;
#[cfg(test)]
mod watch_tests;
pub(crate) mod worker;
pub(crate) mod worker_channels;
pub(crate) mod worker_pool;
