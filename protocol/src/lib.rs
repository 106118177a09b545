//! What loopmix routers and clients agree on. Nothing here does I/O or reads a clock.
//!
//! A [`Topology`] lists the [`Node`]s and the [`Parameters`] of one [`Epoch`], from each node's
//! [`Descriptor`]. [`link`] and [`user`] are the datagram formats, and an [`Address`] names a user.
//!
//! This crate serves the other loopmix crates and is not meant to be used on its own.

#![forbid(unsafe_code)]

mod address;
mod descriptor;
mod destination;
mod encoding;
mod epoch;
mod identity;
pub mod link;
mod parameter_error;
mod parameters;
mod path;
mod position;
mod rate;
mod signed;
mod topology;
mod traffic;
pub mod user;
mod wanted;

pub use address::{Address, AddressError};
pub use descriptor::Descriptor;
pub use destination::Destination;
pub use encoding::{HexError, parse_hex};
pub use epoch::{Epoch, EpochLength};
pub use identity::{Identity, NodeId};
pub use parameter_error::ParameterError;
pub use parameters::Parameters;
pub use path::Path;
pub use position::Position;
pub use rate::Rate;
pub use signed::DocumentError;
pub use topology::{EpochKeys, Node, Topology};
pub use traffic::Traffic;
pub use wanted::Wanted;
