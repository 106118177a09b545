//! How much memory a node takes. The node allocates by these rules, and `check`, `doctor` and
//! `plan` count by them.
//!
//! [`ReceiveBuffer`] says which frame size a NIC driver needs. [`frames`] and [`filter`] turn a
//! node's limits into bytes.

#![forbid(unsafe_code)]

pub mod filter;
pub mod frames;
mod receive_buffer;
pub mod spool;

pub use crate::FrameSize;
pub use receive_buffer::ReceiveBuffer;
