//! Generates load for a router, and checks its output.
//!
//! A [`Supply`] of packets is built ahead for a [`Path`]. The [`Generator`] sends it, the [`Sink`]
//! records what arrives, and the [`Audit`] compares the two afterwards. None of them needs the
//! router's secrets, or the router to be on this host.

mod audit;
mod generator;
mod path;
mod sink;
mod supply;
#[cfg(test)]
mod tests;

pub(crate) use audit::Audit;
pub(crate) use generator::{Generator, Pace};
pub(crate) use path::{Link, MockNode, Path};
pub(crate) use sink::{Capture, Sink};
pub(crate) use supply::Supply;
