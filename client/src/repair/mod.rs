//! Getting a message through a lossy network without acknowledgements, by forward error correction.
//!
//! A client's loops meet the same loss as its mail. A [`LossHistory`] estimates that loss from them,
//! a [`Transfer`] decides from it how many fragments one message needs, and the erasure [`code`]
//! makes any sufficient set of them rebuild the message. Nothing here does I/O or reads a clock.

mod arrivals;
pub(crate) mod code;
mod history;
mod segments;
#[cfg(test)]
mod tests;
mod transfer;

pub(crate) use history::{Fate, LossHistory, Timing};
pub(crate) use transfer::{Checkpoint, Load, Redundancy, Step, Transfer};
