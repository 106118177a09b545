//! The control plane's part of what a node says about itself.

use loopmix_protocol::histogram::Distribution;
use loopmix_protocol::loops::LoopStatus;
use serde::{Deserialize, Serialize};

use crate::dataplane::load::Load;
use crate::dataplane::replay::ReplayFilter;

/// Each field but `loads` becomes the one of that name in a node's status, which describes it.
#[derive(Clone, Debug, Default)]
pub struct ControlStatus {
    pub name: Option<String>,
    pub layer: Option<u8>,
    pub uptime_seconds: u64,
    pub epoch: u32,
    pub next_epoch_seconds: u64,
    pub live_epochs: Vec<u32>,
    pub topology_until: Option<u32>,
    pub format: Option<String>,
    pub link_v1_nodes: Vec<String>,
    pub serving: bool,
    pub problem: Option<String>,
    pub warnings: Vec<String>,
    pub alarms: Vec<String>,
    pub recent_lateness_us: Distribution,
    pub loops: NodeLoops,
    pub filter: FilterStatus,
    /// Each worker's, over the last second.
    pub loads: Vec<Load>,
}

impl ControlStatus {
    /// Every alarm that there is.
    pub const ALARMS: [&str; 6] =
        ["not_serving", "loops", "filter_full", "store", "stalled", "send_stalled"];
}

/// What a provider tells the control plane of itself. A mix has the default.
#[derive(Clone, Debug, Default)]
pub struct LastHopHealth {
    /// Whether its store fails, or is too slow.
    pub is_failing: bool,
    /// Trouble that raises no alarm.
    pub warning: Option<String>,
}

/// How a node's loops fare, and what they say of the other nodes.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct NodeLoops {
    /// What every role reports.
    #[serde(flatten)]
    pub summary: LoopStatus,
    /// Arrivals that were late, repeated, or from before a restart.
    pub unrecognised: u64,
    /// The returning fraction over the alarm's window.
    pub returning: f64,
    /// The fraction of recently returned loops that were held up on their way.
    pub late: f64,
    /// The time beyond its delays that makes a loop late, once that has been measured.
    pub late_after_us: Option<u64>,
    /// Loops a second now, with any extra cover.
    pub rate: f64,
    /// The nodes that lose clearly more loops than the rest of their layer.
    pub suspects: Vec<String>,
    /// The links that do, where no such node explains it.
    pub suspect_links: Vec<LinkLoss>,
    /// Recent loss for each node that loops go through.
    pub nodes: Vec<NodeLoss>,
}

/// The fate of recent loops through one node.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct NodeLoss {
    /// Its name in the topology.
    pub name: String,
    /// Its layer.
    pub layer: u8,
    /// Recent loops that were to go through it.
    pub loops: u32,
    /// How many of those were lost or held up, wherever that happened.
    pub lost: u32,
    /// Whether that is clearly more than for the rest of its layer, and not on one link only.
    pub suspect: bool,
}

impl NodeLoss {
    /// The part of its loops that were lost.
    pub fn loss(&self) -> f64 {
        f64::from(self.lost) / f64::from(self.loops.max(1))
    }
}

/// The fate of recent loops over one link.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct LinkLoss {
    /// The name of the node that sends on it.
    pub from: String,
    /// The name of the node that receives.
    pub to: String,
    /// Recent loops that were to cross it.
    pub loops: u32,
    /// How many of those were lost or held up, wherever that happened.
    pub lost: u32,
}

/// How full a replay filter is.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct FilterStatus {
    /// The tags in it.
    pub tags: u64,
    /// The tags that it can take.
    pub capacity: u64,
    /// Their ratio.
    pub fill: f64,
}

impl FilterStatus {
    pub fn of(filter: &ReplayFilter) -> Self {
        let tags = filter.len();
        let capacity = filter.capacity();
        Self { tags, capacity, fill: tags as f64 / capacity as f64 }
    }
}
