//! What a node says about itself. It speaks of totals only, never of one packet.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// The state of a running mix or provider. Counts are since its start.
///
/// Whenever no batch is under way, `received + originated` equals
/// `forwarded + delivered + held` plus the sum of `dropped`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Status {
    /// `mix` or `provider`.
    pub role: String,
    /// The node's public identity, in hex.
    pub identity: String,
    /// The current epoch by the node's clock.
    pub epoch: u32,
    /// Whether it has the keys and the topology of that epoch.
    pub serving: bool,
    /// If not, why.
    pub problem: Option<String>,
    /// `xdp`, `io-uring` or `mio`.
    pub backend: String,
    /// On xdp, `zero-copy` or `copy`.
    pub xdp_mode: Option<String>,
    /// The crypto kernel.
    pub kernel: String,
    /// Datagrams that reached the host for this node, even if the kernel then dropped them.
    pub received: u64,
    /// Packets that the node made itself.
    pub originated: u64,
    /// Packets sent on.
    pub forwarded: u64,
    /// Packets whose path ended here.
    pub delivered: u64,
    /// Packets waiting out their delay now.
    pub held: u64,
    /// Packets dropped, by reason. Every reason is present.
    pub dropped: BTreeMap<String, u64>,
    /// Each worker's share.
    pub workers: Vec<WorkerStatus>,
}

/// One worker's part of a [`Status`].
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct WorkerStatus {
    /// The core that it is pinned to.
    pub core: Option<usize>,
    /// Datagrams that it took from its queue.
    pub received: u64,
    /// Packets that it sent on.
    pub forwarded: u64,
    /// Packets that it holds now.
    pub held: u64,
    /// The CPU time of its thread, in user and kernel mode.
    pub cpu_seconds: f64,
}
