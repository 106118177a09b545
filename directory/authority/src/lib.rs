//! The directory authority: it collects descriptors over HTTP, and signs each epoch's topology, alone
//! or with others.
//!
//! ```text
//! descriptors -> assessment -> ballot -> round of votes -> tally -> archive
//!                          \-> probation
//! ```
//!
//! An [`AuthorityCore`] makes every decision, from an [`AuthorityConfig`] and the time that it is given,
//! and reports an [`AuthorityStatus`]. [`Authority`] runs one with a [`StateFolder`], threads and sockets.
//!
//! This crate serves the other loopmix crates and is not meant to be used on its own.

#![doc(hidden)]
#![forbid(unsafe_code)]

mod action;
mod archive;
mod assessment;
mod ballot;
mod config;
mod core;
mod descriptor_table;
mod driver;
mod exchange;
mod key_log;
mod marks;
mod mirror_check;
mod pace;
mod peer_fetch;
mod probation;
mod recovery;
mod round;
mod schedule;
mod skipped;
mod state;
mod storage;
mod tally;
mod time;

pub use self::action::{AuthorityAction, RequestId};
pub use self::config::AuthorityConfig;
pub use self::core::AuthorityCore;
pub use self::driver::Authority;
pub use self::state::{AuthorityStatus, NodeHealth};
pub use self::storage::{Record, StateFolder, Storage, Stored};
