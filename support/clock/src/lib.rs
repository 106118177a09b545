//! The two clocks of a loopmix process.
//!
//! [`WallClock`] gives the time of day, which decides the epoch. [`Stopwatch`] gives monotonic
//! [`Moment`]s, which decide delays and time-outs.
//!
//! This crate serves the other loopmix crates and is not meant to be used on its own.

#![forbid(unsafe_code)]

mod monotonic;
mod wall;

pub use monotonic::{Moment, Stopwatch};
pub use wall::WallClock;
