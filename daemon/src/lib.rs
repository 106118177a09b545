//! What every long-running loopmix role needs: its config, its private files and the topology.
//!
//! This crate serves the other loopmix crates and is not meant to be used on its own.

#![forbid(unsafe_code)]

mod clock;
mod config;
pub mod confine;
pub mod control_socket;
mod database;
mod dir_lock;
mod directory;
mod distribution;
pub mod files;
pub mod http;
pub mod key_file;
mod listen;
pub mod logging;
pub mod loops;
mod mirror;
mod network;
mod pause;
mod span;
mod supervisor;
mod sync;
pub mod text;

pub use clock::WallClock;
pub use config::{ConfigError, ConfigFile, Role};
pub use database::{Database, Schema, Unavailable};
pub use dir_lock::DirLock;
pub use directory::{Directory, Documents};
pub use distribution::{Distribution, new_histogram};
pub use listen::{Transport, listen};
pub use mirror::WebClient;
pub use network::{Network, NetworkSection};
pub use pause::{Backoff, Pause, Waker};
pub use span::Span;
pub use supervisor::{Health, Supervisor};
pub use sync::{join_within, lock, spawn};
