//! Load generator, sink and benchmarks for loopmix.
//!
//! [`unwrap::run`] times Sphinx alone, and [`forward::run`] a whole router. This crate serves the
//! `loopmix` command and is not meant to be used on its own.

#![forbid(unsafe_code)]

mod bad_option;
pub mod deployment;
pub mod forward;
mod load;
mod machine;
pub mod mailbox;
pub mod memory;
mod observer;
pub mod poisson;
mod stages;
pub mod sweep;
pub mod two_hosts;
pub mod unwrap;
mod wait;

pub use bad_option::BadOption;
pub use observer::Observer;
pub use stages::Stages;
