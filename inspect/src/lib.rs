//! Looking at a host and at a running node, without changing either.
//!
//! This crate serves the `loopmix` command and is not meant to be used on its own.

#![forbid(unsafe_code)]

pub mod doctor;
pub mod top;
