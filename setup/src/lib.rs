//! Making loopmix nodes and test networks, and running them.
//!
//! This crate serves the `loopmix` command and is not meant to be used on its own.

#![forbid(unsafe_code)]

mod demo;
mod draft;
mod fleet;
mod init;
mod loopback;
pub mod service;

pub use demo::{Audience, DemoReport, demo};
pub use draft::BadSetup;
pub use fleet::Fleet;
pub use init::{Init, Made};
pub use loopback::Loopback;
