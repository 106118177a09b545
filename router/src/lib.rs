//! A mix or provider: the data plane, and the control plane that steers it.
//!
//! A [`Node`] runs from a [`NodeConfig`] and reports a [`Status`]. Its workers are in `dataplane`,
//! its keys, topology and loops in `control`, and what only a provider does in `provider`.
//!
//! This crate serves the `loopmix` command and is not meant to be used on its own.

#![forbid(unsafe_code)]

mod config;
mod control;
mod dataplane;
mod key_store;
#[doc(hidden)]
pub mod memory_benchmark;
mod metrics;
mod node;
mod provider;
mod status;
mod status_collector;

pub use config::{HostRequirements, NodeConfig};
#[doc(hidden)]
pub use config::{Room, Sizes};
pub use dataplane::backend::{BackendChoice, CopyCause, Remedy, XdpDevice, XdpMode};
pub use node::Node;
#[doc(hidden)]
pub use provider::store_benchmark;
pub use status::{
    FilterStatus, MailStatus, NodeLoops, NodeLoss, StageStatus, Status, WorkerStatus,
};
