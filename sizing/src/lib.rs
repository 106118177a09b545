//! How much memory a node takes. The node allocates by these rules, and `check`, `doctor` and
//! `plan` count by them.
//!
//! [`ReceiveBuffer`] says which frame size a NIC driver needs. [`frames`] and [`filter`] turn a
//! node's limits into bytes.
//!
//! This crate serves the other loopmix crates and is not meant to be used on its own.

#![forbid(unsafe_code)]

pub mod filter;
pub mod frames;
mod receive_buffer;
pub mod spool;

pub use loopmix_os::FrameSize;
pub use receive_buffer::ReceiveBuffer;
