//! Protocol logic, in networks whose faults each test scripts. Every promise is watched meanwhile.

#![allow(clippy::unwrap_used, reason = "tests")]

mod support;

mod authorities;
mod authority;
mod clocks;
mod listing;

mod delivery;
mod nodes;
mod rollback;
