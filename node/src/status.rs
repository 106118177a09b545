//! What a node says about itself. It speaks of totals only, never of one packet.

use std::collections::BTreeMap;

use loopmix_protocol::histogram::Distribution;
use loopmix_provider::MailStatus;
use loopmix_router::{FilterStatus, NodeLoops};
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
    /// Its name in the topology, once it is listed.
    pub name: Option<String>,
    /// Its layer, once it is listed. Providers are in layer 0.
    pub layer: Option<u8>,
    /// The time since its start.
    pub uptime_seconds: u64,
    /// The current epoch by the node's clock.
    pub epoch: u32,
    /// The time until the next one.
    pub next_epoch_seconds: u64,
    /// The epochs whose packets it takes now.
    pub live_epochs: Vec<u32>,
    /// The last epoch whose document it holds.
    pub topology_until: Option<u32>,
    /// The packet format of the current epoch, if it has that document.
    pub format: Option<String>,
    /// That epoch's nodes that have only version 1 of the link formats.
    pub link_v1_nodes: Vec<String>,
    /// Whether it is listed, and can forward, in the current epoch.
    pub serving: bool,
    /// If not, why.
    pub problem: Option<String>,
    /// Trouble that does not stop it yet, such as an authority that does not answer.
    pub warnings: Vec<String>,
    /// The alarms that are up: `not_serving`, `loops`, `filter_full`, `store`, `stalled` and
    /// `send_stalled`.
    pub alarms: Vec<String>,
    /// `xdp`, `io-uring` or `mio`.
    pub backend: String,
    /// On xdp, `zero-copy` or `copy`.
    pub xdp_mode: Option<String>,
    /// Why it is in copy mode, and the remedy, unless the config asks for that mode.
    pub xdp_copy_cause: Option<String>,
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
    /// Those of them that are yet to be unwrapped. It stays above a batch only under overload.
    pub waiting: u64,
    /// How many can wait out a delay.
    pub pool_capacity: u64,
    /// Packets dropped, by reason. Every reason is present.
    pub dropped: BTreeMap<String, u64>,
    /// From a packet's tick to the moment when a worker takes it up to send it.
    pub lateness_us: Distribution,
    /// The same for the last second alone.
    pub recent_lateness_us: Distribution,
    /// The time that the workers have spent in each stage of the pipeline, in its order.
    pub stages: Vec<StageStatus>,
    /// The node's own loops.
    pub loops: NodeLoops,
    /// The fullest replay filter.
    pub filter: FilterStatus,
    /// A provider's accounts and mailboxes.
    pub mail: Option<MailStatus>,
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
    /// Packets that it sent on, whichever worker had received them.
    pub forwarded: u64,
    /// Packets that it holds now.
    pub held: u64,
    /// The part of the last second that it spent on packets.
    pub load: f64,
    /// The share of its capacity that the last second's traffic took. It is below `load` when
    /// batches are small, since more packets would then fill SIMD lanes that now run empty.
    pub capacity_used: f64,
    /// The CPU time of its thread, in user and kernel mode.
    pub cpu_seconds: f64,
}

/// The real time that a node's workers have spent in one stage.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct StageStatus {
    /// `receive`, `open_link`, `unwrap`, `replay_check`, `seal_and_hold`, `release` or `send`. A
    /// provider also has `open_user_link`, `agree_keys` and `answer`.
    pub name: String,
    /// The sum over all workers.
    pub seconds: f64,
}
