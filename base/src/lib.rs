//! Small portable parts that several loopmix crates share.
//!
//! This crate serves the other loopmix crates and is not meant to be used on its own.

#![doc(hidden)]
#![forbid(unsafe_code)]

pub mod clock;
pub mod config;
#[cfg(feature = "database")]
pub mod database;
pub mod disk;
pub mod error;
#[cfg(feature = "http")]
pub mod http;
pub mod sockets;
pub mod threads;
