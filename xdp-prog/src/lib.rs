//! The XDP program of loopmix, its maps and its loader, and the headers of the frames that it takes.
//!
//! A [`Filter`] steers one UDP port to AF_XDP sockets. Those see whole Ethernet frames, so
//! [`Arrival`] and [`HeaderTemplate`] do what the kernel would have done with the headers.
//!
//! This crate serves the other loopmix crates and is not meant to be used on its own.

#![doc(hidden)]
#![forbid(unsafe_code)]

mod arrival;
mod asm;
mod checksum;
mod filter;
mod header_template;
mod layout;
mod program;
#[cfg(test)]
mod samples;
mod stamp;

pub use arrival::Arrival;
pub use filter::{Drops, Error, Filter, Traffic};
pub use header_template::HeaderTemplate;
pub use stamp::time_since_arrival;
