//! A small HTTP server with hard limits, for the authority and for metrics: see [`server::Server`].
//!
//! This crate serves the other loopmix crates and is not meant to be used on its own.

#![forbid(unsafe_code)]

pub mod server;
