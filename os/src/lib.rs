//! The Linux interfaces that loopmix uses, behind safe types.
//!
//! Packets live in the [`Frame`]s of a [`FramePool`]. An [`XdpSocket`], a [`UdpRing`] or [`Mmsg`]
//! moves them. [`Netlink`] and [`Ethtool`] read the network's state, and [`bpf`] loads XDP
//! programs.
//!
//! This crate serves the other loopmix crates and is not meant to be used on its own.

#![doc(hidden)]
#![allow(unsafe_code, reason = "these are the OS wrappers")]

pub mod bpf;
mod clock_discipline;
mod doorbell;
mod errno;
mod ethtool;
mod frame;
mod interface;
mod kernel_clock;
mod mapped;
mod meminfo;
mod memory;
mod mmsg;
mod netlink;
mod numa;
mod poll;
mod prefetch;
pub mod privileges;
mod return_path;
mod shared;
pub mod sizing;
mod thread_clock;
mod timer;
mod udp;
mod udp_address;
mod udp_burst;
mod udp_control;
mod uring;
mod uring_buffers;
mod xsk;

pub use clock_discipline::clock_error;
pub use doorbell::Doorbell;
pub use ethtool::{Ethtool, QueueCounts};
pub use frame::{Frame, FrameArena, FramePool, FrameSize};
pub use interface::{Interface, InterfaceIndex, MacAddress, VlanTag};
pub use kernel_clock::KernelClock;
pub use mapped::{MappedTable, MappedWords};
pub use meminfo::MemoryInfo;
pub use memory::HUGE_PAGE;
pub use mmsg::Mmsg;
pub use netlink::{Neighbour, Netlink, Route, XdpSupport};
pub use numa::NumaNode;
pub use poll::wait_readable;
pub use prefetch::prefetch;
pub use return_path::{PreviousHop, ReturnPath};
pub use thread_clock::ThreadClock;
pub use timer::{Timer, sharpen_timers};
pub use udp::{RECEIVE_BUFFER_BYTES, bind_udp_listeners, bind_udp_sender, serve_users, udp_drops};
pub use udp_burst::Burst;
pub use uring::UdpRing;
pub use xsk::{Flushed, XdpHandle, XdpOptions, XdpSocket};
