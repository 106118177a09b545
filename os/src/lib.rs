//! The Linux interfaces that loopmix uses, behind safe types.
//!
//! This crate serves the other loopmix crates and is not meant to be used on its own.

#![allow(unsafe_code, reason = "these are the OS wrappers")]

pub mod bpf;
mod doorbell;
mod errno;
mod frame;
mod interface;
mod mapped;
mod memory;
mod netlink;
mod poll;
mod shared;
mod xsk;

pub use doorbell::Doorbell;
pub use frame::{Frame, FramePool, FrameSize};
pub use interface::{Interface, InterfaceIndex, MacAddress, QueueCounts, VlanTag};
pub use mapped::MappedTable;
pub use netlink::{Neighbour, Netlink, Route};
pub use poll::wait_readable;
pub use xsk::{Flushed, XdpLosses, XdpOptions, XdpSocket};
