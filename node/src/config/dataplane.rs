//! The `[dataplane]` section.

use loopmix_base::config::{ConfigError, ConfigFile};
use loopmix_os::sizing::frames::{MOST_HELD, MOST_WORKERS};
use loopmix_router::{BackendChoice, XdpMode};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct DataplaneSection {
    pub(crate) backend: BackendChoice,
    pub(crate) interface: Option<String>,
    pub(super) xdp_mode: XdpMode,
    pub(super) workers: Option<usize>,
    pub(super) cores: Option<Vec<usize>>,
    pin: bool,
    pub(super) kernel: String,
    pub(super) busy_poll: bool,
    pub(crate) gather_share: f64,
    pub(super) max_rate: u32,
    pub(super) held_packets: u32,
}

impl Default for DataplaneSection {
    fn default() -> Self {
        Self {
            backend: BackendChoice::Auto,
            interface: None,
            xdp_mode: XdpMode::Auto,
            workers: None,
            cores: None,
            pin: true,
            kernel: "auto".into(),
            busy_poll: false,
            gather_share: 0.01,
            max_rate: loopmix_os::sizing::filter::DEFAULT_MAX_RATE,
            held_packets: 65_536,
        }
    }
}

impl DataplaneSection {
    pub(super) fn check(&self, file: &ConfigFile) -> Result<(), ConfigError> {
        let refuse =
            |key: &str, problem: &str| Err(file.invalid(&format!("dataplane.{key}"), problem));
        if self.backend == BackendChoice::Xdp && self.interface.is_none() {
            return refuse("backend", "xdp needs `interface`, the name of a network interface");
        }
        if self.xdp_mode == XdpMode::ZeroCopy && self.xdp_interface().is_none() {
            return refuse("xdp_mode", "zero-copy needs the xdp backend, and its `interface`");
        }
        if self.workers.is_some_and(|workers| !(1..=MOST_WORKERS).contains(&workers)) {
            return refuse("workers", "must be from 1 to 1024");
        }
        if let Some(cores) = &self.cores {
            if !self.pin {
                return refuse("cores", "has no effect with `pin = false`; remove one of them");
            }
            if cores.is_empty() || self.workers.is_some_and(|workers| workers != cores.len()) {
                return refuse("cores", "must list one core for each worker");
            }
            if cores.iter().any(|&core| core >= 1024) {
                return refuse("cores", "core numbers must be below 1024");
            }
        }
        if !(0.0..=0.1).contains(&self.gather_share) {
            return refuse("gather_share", "must be from 0 to 0.1, such as 0.01 for 1%");
        }
        if self.max_rate == 0 {
            return refuse("max_rate", "must be at least 1");
        }
        if !(64..=MOST_HELD).contains(&self.held_packets) {
            return refuse("held_packets", "must be from 64 to 16777216");
        }
        Ok(())
    }

    /// The interface, if the backend is xdp.
    pub(super) fn xdp_interface(&self) -> Option<&str> {
        let may_be_xdp = matches!(self.backend, BackendChoice::Auto | BackendChoice::Xdp);
        self.interface.as_deref().filter(|_| may_be_xdp)
    }

    /// The cores that pinned workers take in turn. Unless configured, they are all that are allowed.
    pub(super) fn worker_cores(&self) -> Vec<usize> {
        let allowed = || Some(core_affinity::get_core_ids()?.iter().map(|core| core.id).collect());
        self.cores.clone().or_else(allowed).filter(|_| self.pin).unwrap_or_default()
    }

    /// The core of each worker.
    pub(crate) fn placement(&self, workers: usize) -> Vec<Option<usize>> {
        let mut cores = self.worker_cores().into_iter().cycle();
        (0..workers).map(|_| cores.next()).collect()
    }
}
