//! The loopmix node: data plane and control plane.
//!
//! This crate serves the `loopmix` command and is not meant to be used on its own.

#![forbid(unsafe_code)]

mod authority;
mod config;
mod control;
mod dataplane;
#[doc(hidden)]
pub mod in_memory;
mod metrics;
mod monitor;
mod node;
mod provider;
mod status;

pub use authority::{Authority, AuthorityConfig, AuthorityStatus};
pub use config::{Needs, NodeConfig};
pub use dataplane::backend::{BackendChoice, CopyCause, Remedy, XdpDevice, XdpMode};
pub use loopmix_daemon::Distribution;
pub use node::Node;
#[doc(hidden)]
pub use provider::trial as mailbox_trial;
pub use provider::{User, Users};
pub use status::{
    FilterStatus, LoopStatus, MailStatus, NodeLoss, StageStatus, Status, WorkerStatus,
};
