//! Discrete-event simulations of Loopix's anonymity, and capacity planning.
//!
//! [`Mix`], [`Network`] and [`Attack`] are the three [`Experiment`]s. [`Runs`] repeats one at each
//! point of a [`Sweep`], and returns a [`Table`] of results. A [`PlanRequest`] gives a
//! [`CapacityPlan`]. "The paper" is Piotrowska et al., "The Loopix Anonymity System" (2017).
//!
//! This crate serves the `loopmix` command and is not meant to be used on its own. The experiments'
//! parameters are its flags, so that each default and limit is written once.

#![doc(hidden)]
#![forbid(unsafe_code)]

mod attack;
mod chart;
mod chart_spec;
mod entropy;
mod event_queue;
mod experiment;
mod mix;
mod network;
mod plan;
pub mod plot;
mod random;
mod row;
pub mod stats;
mod table;
#[cfg(test)]
mod theory;

pub use attack::Attack;
pub use entropy::EntropyMeter;
pub use experiment::{Experiment, Impossible, Runs, Sweep};
pub use mix::Mix;
pub use network::Network;
pub use plan::{CapacityPlan, PlanRequest, Speeds};
pub use random::Random;
pub use table::Table;
