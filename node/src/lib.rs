//! A running mix or provider. This is the one crate that knows both the router and the provider.
//!
//! A [`Node`] runs from a [`NodeConfig`] and reports a [`Status`].
//!
//! This crate serves the `loopmix` command and is not meant to be used on its own.

#![doc(hidden)]
#![forbid(unsafe_code)]

mod assembly;
mod config;
mod control_thread;
mod key_driver;
pub mod memory_benchmark;
mod metrics;
mod node;
mod startup;
mod status;
mod status_assembler;
mod status_collector;

pub use config::{HostRequirements, NodeConfig, Room};
pub use loopmix_router::{BackendChoice, NodeLoss, Remedy, XdpDevice, XdpMode};
pub use node::Node;
pub use status::{Status, WorkerStatus};
pub use status_assembler::StatusAssembler;
