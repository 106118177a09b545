//! What every long-running loopmix role needs: its config, its private files and the topology.
//!
//! This crate serves the other loopmix crates and is not meant to be used on its own.

#![forbid(unsafe_code)]

mod clock;
mod config;
mod directory;
pub mod files;
pub mod key_file;
pub mod logging;
mod network;
mod span;
pub mod text;

pub use clock::WallClock;
pub use config::{ConfigError, ConfigFile, Role};
pub use directory::{Directory, Documents};
pub use network::{Network, NetworkSection};
pub use span::Span;
