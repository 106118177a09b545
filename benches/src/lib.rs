//! Load generator, sink and benchmarks for loopmix.
//!
//! [`unwrap::run`] times Sphinx alone, and [`forward::run`] a whole router. This crate serves the
//! `loopmix` command and is not meant to be used on its own.

#![forbid(unsafe_code)]

mod bad_option;
pub mod forward;
mod load;
mod machine;
mod observer;
pub mod unwrap;

pub use bad_option::BadOption;
pub use observer::Observer;
