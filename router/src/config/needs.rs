//! What a node asks of its host, for checking the host without starting the node.

use std::net::SocketAddr;
use std::path::PathBuf;

use loopmix_crypto::Kernel;
use loopmix_protocol::Parameters;

use super::NodeConfig;
use crate::dataplane::backend::{BackendChoice, MOST_RING_FRAMES};
use crate::dataplane::replay::ReplayFilter;

/// A node's demands. Sizes are in bytes.
#[derive(Clone, Debug)]
pub struct Needs {
    /// The crypto kernel.
    pub kernel: Kernel,
    /// How packets get in and out.
    pub backend: BackendChoice,
    /// The interface, if the backend is xdp.
    pub interface: Option<String>,
    /// The node's own address.
    pub listen: SocketAddr,
    /// The UDP payload of every packet.
    pub datagram_bytes: usize,
    /// The number of workers, unless that is left to the backend.
    pub workers: Option<usize>,
    /// The cores that the workers take in turn. There are none if they are not pinned.
    pub cores: Vec<usize>,
    /// The frames of one worker.
    pub frame_bytes: u64,
    /// The replay filter of one epoch.
    pub filter_bytes: u64,
    /// How many filters there are at an epoch's edge.
    pub filters: u64,
    /// The folder that has the filters, or the one in which that will be made.
    pub runtime_dir: PathBuf,
}

impl NodeConfig {
    /// What the node needs. Filters depend on the network's delays, for which this takes the defaults.
    pub fn needs(&self) -> Needs {
        let (settings, plan) = (&self.settings, &self.plan);
        let mut parameters = Parameters::default();
        parameters.epoch = self.network.epoch;
        parameters.clock_skew = parameters.clock_skew.min(parameters.epoch.get());
        let backend = settings.dataplane.backend;
        let may_be_xdp = matches!(backend, BackendChoice::Auto | BackendChoice::Xdp);
        Needs {
            kernel: self.kernel,
            backend,
            interface: settings.dataplane.interface.clone().filter(|_| may_be_xdp),
            listen: settings.listen,
            datagram_bytes: *plan.datagram_bytes.end(),
            workers: plan.workers,
            cores: settings.dataplane.worker_cores(),
            frame_bytes: u64::from(plan.held_frames + MOST_RING_FRAMES)
                * plan.frame_size.bytes() as u64,
            filter_bytes: ReplayFilter::bytes_for(self.filter_capacity(&parameters)),
            filters: parameters.key_lifetime().as_secs().div_ceil(parameters.epoch.get().as_secs()),
            runtime_dir: settings.runtime_dir.clone().unwrap_or(super::SHARED_MEMORY.into()),
        }
    }
}
