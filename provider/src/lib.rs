//! What a provider has beyond a mix: accounts and mailboxes.
//!
//! ```text
//! workers <-> spool --> store writer: moves, deletes and expires mail, in batches
//!        \<-----------> store reader: looks up stored mail for a pull
//! ```
//!
//! Each worker serves users itself, through its [`Service`], from tables that all of them share. None
//! waits for the store, so a slow disk changes nothing that is seen on the wire.
//!
//! The [`StoreReader`] and the [`StoreWriter`] do no I/O. [`Unopened::start`] gives each a thread and a
//! connection, and [`Unopened::open`] leaves them to its caller.
//!
//! This crate serves the other loopmix crates and is not meant to be used on its own.

#![doc(hidden)]
#![forbid(unsafe_code)]

mod account;
mod account_sync;
mod accounts;
#[cfg(test)]
mod allocation_tests;
mod config;
mod driver;
mod entries;
mod index;
#[cfg(test)]
mod models;
mod packet_id;
mod provider;
mod pull_tokens;
mod rate_limit;
mod registry;
mod saved_keys;
mod service;
mod sessions;
mod shared;
mod slab;
mod spool;
mod spool_file;
mod stall_watch;
mod stats;
pub mod store;
pub mod store_benchmark;
mod store_reader;
mod store_writer;
mod sync;
#[cfg(test)]
mod tests;

pub use account_sync::AccountSync;
pub use config::UsersSection;
pub use provider::{Opened, Provider, Unopened};
pub use spool::Spool;
pub use stats::{MailStatus, ProviderStats};
pub use store_reader::StoreReader;
pub use store_writer::{StoreWriter, WriterAction};
