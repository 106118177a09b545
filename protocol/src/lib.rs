//! What loopmix routers and clients agree on. Nothing here does I/O or reads a clock.
//!
//! A [`Topology`] lists the [`Node`]s and the [`Parameters`] of one [`Epoch`], from each node's
//! [`Descriptor`]. The authorities of a [`Quorum`] agree on it by [`Vote`].
//! [`link`] and [`user`] are the datagram formats, and an [`Address`] names a user.
//!
//! This crate serves the other loopmix crates and is not meant to be used on its own.

#![doc(hidden)]
#![forbid(unsafe_code)]

mod acceptance;
mod address;
mod candidates;
mod descriptor;
mod destination;
mod document_id;
mod echo;
mod encoding;
mod epoch;
mod health;
pub mod histogram;
mod identity;
mod key_use;
pub mod link;
pub mod loops;
mod parameter_error;
mod parameters;
mod path;
mod position;
mod printable;
mod quorum;
mod rate;
mod signed;
mod signed_topology;
mod topology;
mod traffic;
pub mod user;
mod vote;

pub use acceptance::{Acceptance, Wanted};
pub use address::{Address, AddressError};
pub use candidates::Candidates;
pub use descriptor::Descriptor;
pub use destination::Destination;
pub use document_id::{DocumentId, Revision};
pub use echo::Echo;
pub use encoding::{HexError, parse_hex};
pub use epoch::{Epoch, EpochLength};
pub use health::{Health, SelfTest};
pub use identity::{Identity, NodeId};
pub use key_use::{KeyAnswer, KeyName, KeyQuestion};
pub use parameter_error::ParameterError;
pub use parameters::Parameters;
pub use path::Path;
pub use position::Position;
pub use printable::{printable, printable_lines};
pub use quorum::{Quorum, QuorumError};
pub use rate::Rate;
pub use signed::{DocumentError, split_bundle};
pub use signed_topology::SignedTopology;
pub use topology::{EpochKeys, Node, Topology};
pub use traffic::Traffic;
pub use vote::{Ballot, Contact, Fitness, Opinion, Vote};
