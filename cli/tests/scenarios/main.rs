//! Real processes under floods, outages and crashes: see `docs/internals/robustness.md`.
//!
//! `cargo test` runs short versions, which assert counts that hold even on a starved machine.
//! `scripts/scenarios` and `scripts/soak` run them at full size, and compare the reported figures
//! with their targets.

#![allow(clippy::unwrap_used, reason = "a scenario that cannot go on has failed")]

#[path = "../support/mod.rs"]
mod support;

mod accounting;
mod copies;
mod crashes;
mod directory;
mod figure;
mod leakage;
mod load;
mod one_pool;
mod outages;
mod overload;
mod provider;
mod rig;
mod sink;
mod soak;
