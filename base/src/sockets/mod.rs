//! The sockets that a process listens on.
//!
//! [`listen`] takes a port, and says what to do if that fails. The [`control_socket`] is how verbs
//! such as `status` reach a running process.

pub mod control_socket;
mod listen;

pub use listen::{Transport, listen};
