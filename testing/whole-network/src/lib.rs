//! A whole loopmix network on one thread and a virtual clock: authorities, mixes, providers and
//! clients, each with its real logic, configs and files.
//!
//! A [`Network`] runs the hosts, and watches for a broken [`Promise`]. A test can script its faults, or
//! [`run_seed`] can draw them. Either way, the same seed gives the same run.

#![forbid(unsafe_code)]

mod agenda;
mod digest;
mod folder;
mod host;
mod logging;
mod network;
mod process;
mod promises;
mod seeded;
mod wire;

pub use digest::Digest;
pub use folder::FolderCopy;
pub use network::Network;
pub use process::StoreState;
pub use promises::{MailTally, Promise, Violation};
pub use seeded::{Outcome, run_seed};
pub use wire::{Hosts, Impairment, ImpairmentId};
