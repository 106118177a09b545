//! Anonymity metrics and capacity planning for Loopix networks.
//!
//! This crate serves the `loopmix` command and is not meant to be used on its own. The experiments'
//! parameters are its flags, so that each default and limit is written once.

#![forbid(unsafe_code)]

mod attack;
mod entropy;
mod event_queue;
mod experiment;
mod mix;
mod network;
mod plan;
pub mod stats;
mod table;
#[cfg(test)]
mod theory;

pub use attack::Attack;
pub use entropy::EntropyMeter;
pub use event_queue::Random;
pub use experiment::{Experiment, Impossible, Runs, Sweep};
pub use mix::Mix;
pub use network::Network;
pub use plan::{CapacityPlan, PlanRequest};
pub use table::Table;
