//! Benchmarks a real NIC, with the router on one host and the generator and sink on another.
//!
//! The load host controls the router over TCP, on the router's port number, with lines of JSON.

mod connection;
mod drive;
mod serve;

pub use drive::{Outcome, drive};
pub use serve::{Serve, serve};
