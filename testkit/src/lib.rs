//! What the tests of the loopmix crates share. Everything here panics when it fails.

#![forbid(unsafe_code)]

mod host;
mod ports;
mod postgres;
mod process;
mod skip;
mod wait;

pub use host::Host;
pub use ports::PortBlock;
pub use postgres::Postgres;
pub use process::{Process, Signal};
pub use skip::{have_program, have_root, skip};
pub use wait::{eventually, wait_for};
