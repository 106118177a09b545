//! Real processes under floods, outages and crashes; `docs/robustness.md` describes each scenario.
//!
//! `cargo test` runs short versions, which assert only what holds on a starved machine.
//! `scripts/scenarios` and `scripts/soak` run them at full size, and judge their figures too.

#![allow(clippy::unwrap_used, reason = "a scenario that cannot go on has failed")]

#[path = "../support/mod.rs"]
mod support;

mod crashes;
mod figure;
mod leakage;
mod load;
mod outages;
mod overload;
mod provider;
mod rig;
mod sink;
mod soak;
mod vitals;
