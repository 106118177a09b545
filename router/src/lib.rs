//! A mix: the data plane, and the control plane that steers it.
//!
//! Its workers are in `dataplane`, and its keys, topology and loops in `control`. A provider is a
//! mix with a [`LastHop`].
//!
//! This crate serves the other loopmix crates and is not meant to be used on its own.

#![doc(hidden)]
#![forbid(unsafe_code)]

mod control;
mod dataplane;
mod key_store;

pub use control::config::{ControlConfig, LoopsSection};
pub use control::status::{
    ControlStatus, FilterStatus, LastHopHealth, LinkLoss, NodeLoops, NodeLoss,
};
pub use control::{Control, ControlAction, Ticket};
pub use dataplane::backend::memory::MemoryBackend;
pub use dataplane::backend::virtual_nic::{Transmit, TransmitKind, VirtualNic};
pub use dataplane::backend::{
    BATCH, Backend, BackendChoice, BackendConfig, CopyCause, LinkHealth, Outgoing, Queue, Remedy,
    XdpDevice, XdpMode,
};
pub use dataplane::clock::{Clock, HostClock};
pub use dataplane::counter::Counter;
pub use dataplane::counters::{Counters, SharedCounters};
pub use dataplane::drop_reason::DropReason;
pub use dataplane::last_hop::{Admission, LastHop, LastHopEpochs, Mail};
pub use dataplane::load::Load;
pub use dataplane::loop_channel::OutgoingLoop;
pub use dataplane::onward::Onward;
pub use dataplane::packet_channel::{Paging, Receiver, Sender, channel_within};
pub use dataplane::pipeline::PipelineConfig;
pub use dataplane::replay::Verdict;
pub use dataplane::snapshot::{EpochState, LiveEpoch, Snapshot};
pub use dataplane::stage::Stage;
#[cfg(any(test, feature = "test-network"))]
pub use dataplane::test_network;
pub use dataplane::worker::{NextTurn, UnopenedWorker, Worker, WorkerConfig};
pub use dataplane::worker_channels::WorkerChannels;
pub use dataplane::worker_pool::{WorkerPool, WorkerThread};
pub use key_store::{BootId, KeyOperation, KeyOutcome, KeyStore};
