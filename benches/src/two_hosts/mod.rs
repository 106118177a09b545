//! A router on one host, with generator and sink on another: the way to measure a real NIC.
//!
//! The load host steers the router over TCP, on the router's port number, with lines of JSON.

mod connection;
mod drive;
mod serve;

pub use drive::{Outcome, drive};
pub use serve::{Serve, serve};
