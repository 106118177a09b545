//! Whether a node fits its host's memory, and the sizes with which it would.

use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use loopmix_os::MemoryInfo;
use nix::sys::statvfs::statvfs;

use super::NodeConfig;

/// What the program takes beside its frames and tables.
const OVERHEAD: u64 = 32 << 20;

const LEAST: Sizes = Sizes { max_rate: 100, held_packets: 1000 };

/// The settings that decide how much memory a node takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sizes {
    /// `dataplane.max_rate`
    pub max_rate: u32,
    /// `dataplane.held_packets`
    pub held_packets: u32,
}

impl fmt::Display for Sizes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { max_rate, held_packets } = self;
        write!(f, "`max_rate = {max_rate}` and `held_packets = {held_packets}` under [dataplane]")
    }
}

/// What a host has, in bytes. What is unknown is without limit.
#[derive(Clone, Debug)]
pub struct Room {
    memory: u64,
    /// The folder for the replay filters, and what it can take.
    runtime: (PathBuf, u64),
}

/// What a node takes, in bytes.
struct Needs {
    /// With a provider's spool.
    filters: u64,
    frames: u64,
    /// Those two, and all else.
    memory: u64,
}

impl Room {
    /// With no limit on the runtime folder but the memory.
    pub fn in_memory() -> Self {
        let memory = MemoryInfo::read().total.unwrap_or(u64::MAX);
        Self { memory, runtime: (PathBuf::new(), u64::MAX) }
    }

    /// With what is free now in the runtime folder of `config`.
    pub fn free_for(config: &NodeConfig) -> Self {
        Self::with_runtime(&config.host_requirements().runtime_dir, false)
    }

    fn with_runtime(folder: &Path, whole: bool) -> Self {
        // A file system without a limit has no blocks.
        let volume = statvfs(folder).ok().filter(|volume| volume.blocks() > 0);
        let bytes = volume.map_or(u64::MAX, |volume| {
            let blocks = if whole { volume.blocks() } else { volume.blocks_available() };
            blocks.saturating_mul(volume.fragment_size())
        });
        Self { runtime: (folder.into(), bytes), ..Self::in_memory() }
    }

    /// The share of it that a node should be sized for, so that others have some too.
    fn with_margin(&self) -> Self {
        let (folder, bytes) = &self.runtime;
        Self { memory: self.memory / 4 * 3, runtime: (folder.clone(), bytes / 10 * 9) }
    }

    fn shortage(&self, needs: &Needs) -> Option<String> {
        let mebibytes = |bytes: u64| bytes.div_ceil(1 << 20);
        let (folder, size) = &self.runtime;
        if needs.memory > self.memory {
            let [needed, had] = [needs.memory, self.memory].map(mebibytes);
            Some(format!("this node needs {needed} MiB of memory, and may have only {had} MiB"))
        } else if needs.filters > *size {
            let [needed, had] = [needs.filters, *size].map(mebibytes);
            let folder = folder.display();
            Some(format!(
                "this node needs {needed} MiB of shared memory, and {folder} holds only {had} MiB"
            ))
        } else {
            None
        }
    }
}

impl NodeConfig {
    /// Refuses a node that would start, and then fail at an epoch's edge or under load. Room that
    /// others have taken may be given back, so only the size of the runtime folder counts.
    pub(crate) fn check_fits(&self) -> Result<()> {
        let room = Room::with_runtime(&self.host_requirements().runtime_dir, true);
        let Some(shortage) = room.shortage(&self.needs()) else { return Ok(()) };
        let sizes = self.sizes_for(room)?.unwrap_or(LEAST);
        bail!("{shortage}; give it more, or set {sizes}")
    }

    /// Lower sizes with which the node fits `room` with a margin, unless it does so already.
    pub fn sizes_for(&self, room: Room) -> Result<Option<Sizes>> {
        let target = room.with_margin();
        let mut trial = self.clone();
        let mut lowered = None;
        loop {
            let needs = trial.needs();
            if target.shortage(&needs).is_none() {
                return Ok(lowered);
            }
            let dataplane = &mut trial.settings.dataplane;
            let can_hold_fewer =
                needs.memory > target.memory && dataplane.held_packets > LEAST.held_packets;
            let can_slow = dataplane.max_rate > LEAST.max_rate;
            if can_hold_fewer && (needs.frames > needs.filters / 2 || !can_slow) {
                dataplane.held_packets = step_down(dataplane.held_packets);
            } else if can_slow {
                dataplane.max_rate = step_down(dataplane.max_rate);
            } else if let Some(shortage) = room.shortage(&needs) {
                bail!("even at its smallest, {shortage}");
            } else {
                return Ok(lowered);
            }
            lowered =
                Some(Sizes { max_rate: dataplane.max_rate, held_packets: dataplane.held_packets });
        }
    }

    fn needs(&self) -> Needs {
        let requirements = self.host_requirements();
        let device = requirements.find_device();
        let workers = requirements.worker_count(device.as_ref()) as u64;
        let filters = requirements.runtime_bytes();
        let frames = requirements.frame_bytes(device.as_ref()).saturating_mul(workers);
        let parts = [filters, frames, requirements.other_bytes(workers), OVERHEAD];
        Needs { filters, frames, memory: parts.into_iter().fold(0, u64::saturating_add) }
    }
}

/// The next lower number that has only one digit other than zero. `number` is at least 2.
fn step_down(number: u32) -> u32 {
    let below = number - 1;
    below - below % 10_u32.pow(below.ilog10())
}
