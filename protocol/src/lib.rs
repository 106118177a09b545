//! What loopmix routers and clients agree on. Nothing here does I/O or reads a clock.

#![forbid(unsafe_code)]

mod destination;
mod encoding;
mod epoch;
mod identity;
pub mod link;
mod parameters;
mod position;
mod signed;
mod topology;

pub use destination::Destination;
pub use encoding::{HexError, parse_hex};
pub use epoch::{Epoch, EpochLength};
pub use identity::{Identity, NodeId};
pub use parameters::{ParameterError, Parameters};
pub use position::Position;
pub use signed::DocumentError;
pub use topology::{EpochKeys, Node, Topology};
