//! The loopmix node: data plane and control plane.

#![forbid(unsafe_code)]

mod config;
mod control;
mod dataplane;
mod monitor;
mod node;
mod status;

pub use config::NodeConfig;
pub use node::Node;
pub use status::{Status, WorkerStatus};
