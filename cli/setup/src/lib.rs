//! Creates and runs loopmix processes. [`Init`] writes one member's config and identity, and
//! [`Loopback`] those of a whole test network. [`ProcessSet`] runs such a network, and [`demo()`]
//! sends mail through a temporary one. [`backup`] saves and restores a member.
//!
//! This crate serves the `loopmix` command and is not meant to be used on its own.

#![doc(hidden)]
#![forbid(unsafe_code)]

pub mod backup;
mod demo;
mod draft;
mod init;
mod introduction;
mod loopback;
mod processes;
pub mod service;

pub use demo::{DemoConsole, DemoReport, demo};
pub use draft::BadSetup;
pub use init::{Created, Init};
pub use introduction::Introduction;
pub use loopback::Loopback;
pub use processes::ProcessSet;
