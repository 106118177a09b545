//! Background threads.
//!
//! [`spawn`], [`lock`] and [`join_within`] start, share with and stop them. [`Pause`] and [`Backoff`]
//! are how they wait between attempts.

mod lifecycle;
mod pause;

pub use lifecycle::{join_within, lock, spawn};
pub use pause::{Backoff, Pause, Waker};
