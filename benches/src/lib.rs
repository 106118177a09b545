//! The benchmarks of `loopmix bench`, with their load generator and sink.
//!
//! Most modules are one benchmark, with a `run` function that returns a `Report`: [`unwrap`] times
//! Sphinx alone, [`memory`] the workers, [`forward`] a whole router, [`mailbox`] a store and
//! [`provider`] a provider with its users.
//! [`sweep`] and [`two_hosts`] repeat [`forward`] at several rates. [`poisson`] and [`deployment`]
//! compare real nodes with the Loopix paper. An [`Observer`] receives progress and can interrupt a
//! run, and a [`BadOption`] is a usage error.
//!
//! This crate serves the `loopmix` command and is not meant to be used on its own.

#![doc(hidden)]
#![forbid(unsafe_code)]

mod accounts;
mod bad_option;
pub mod deployment;
pub mod forward;
mod load;
mod machine;
pub mod mailbox;
pub mod memory;
mod observer;
pub mod poisson;
pub mod provider;
mod stages;
pub mod sweep;
pub mod two_hosts;
pub mod unwrap;
mod wait;
mod wire;

pub use bad_option::BadOption;
pub use observer::Observer;
pub use stages::Stages;
