//! Protocol logic, in networks whose faults each test scripts. Every promise is watched meanwhile.

mod support;

mod authorities;
mod listing;

mod delivery;
mod nodes;
