//! What the tests of the loopmix crates share. Everything here panics when it fails.
//!
//! A test gets outside programs from [`Programs`], and asks [`have_root`] and its like for
//! privileges and kernel features. Each of them skips the test if the machine lacks something.

#![forbid(unsafe_code)]

mod disk;
mod host;
mod ports;
mod postgres;
mod process;
mod programs;
mod requirements;
mod skip;
mod wait;

pub use disk::{fill_disk, on_small_disk};
pub use host::Host;
pub use ports::PortBlock;
pub use postgres::{Frozen, Pooler, Postgres, SqlSession};
pub use process::{Process, Signal};
pub use programs::{Programs, have_program};
pub use requirements::{have_io_uring, have_ipv6, have_kernel_feature, have_root};
pub use skip::{skip, skip_unsupported};
pub use wait::{eventually, wait_for};
