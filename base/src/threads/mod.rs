//! Background threads.
//!
//! [`spawn`], [`lock`] and [`join_within`] start, share with and stop them. [`Backoff`] says how
//! long they wait between attempts.

mod backoff;
mod lifecycle;

pub use backoff::Backoff;
pub use lifecycle::{join_within, lock, spawn};
