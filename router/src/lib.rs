//! The loopmix node: data plane and control plane.

#![forbid(unsafe_code)]

mod authority;
mod config;
mod control;
mod dataplane;
mod metrics;
mod monitor;
mod node;
mod status;

pub use authority::{Authority, AuthorityConfig, AuthorityStatus};
pub use config::NodeConfig;
pub use node::Node;
pub use status::{Distribution, FilterStatus, LoopStatus, NodeLoss, Status, WorkerStatus};
