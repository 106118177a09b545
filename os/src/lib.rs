//! The Linux interfaces that loopmix uses, behind safe types.
//!
//! This crate serves the other loopmix crates and is not meant to be used on its own.

#![allow(unsafe_code, reason = "these are the OS wrappers")]

mod doorbell;
mod errno;
mod frame;
mod mapped;
mod memory;

pub use doorbell::Doorbell;
pub use frame::{Frame, FramePool, FrameSize};
pub use mapped::MappedTable;
