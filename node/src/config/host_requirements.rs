//! What a node asks of its host, for checking the host without starting the node.

use std::net::SocketAddr;
use std::path::PathBuf;

use loopmix_crypto::Kernel;
use loopmix_os::sizing::{ReceiveBuffer, filter, frames, spool};
use loopmix_os::{FrameSize, Netlink};
use loopmix_protocol::Parameters;
use loopmix_router::{BackendChoice, XdpDevice, XdpMode};

use super::NodeConfig;

/// A node's demands. Sizes are in bytes.
#[derive(Clone, Debug)]
pub struct HostRequirements {
    /// The crypto kernel.
    pub kernel: Kernel,
    /// How packets get in and out.
    pub backend: BackendChoice,
    /// The interface, if the backend is xdp.
    pub interface: Option<String>,
    /// Whether xdp may, or must, use zero-copy.
    pub xdp_mode: XdpMode,
    /// The node's own address.
    pub listen: SocketAddr,
    /// The UDP payload of every packet.
    pub datagram_bytes: usize,
    /// The number of workers, unless that is left to the backend.
    pub workers: Option<usize>,
    /// The cores that the workers take in turn. There are none if they are not pinned.
    pub cores: Vec<usize>,
    /// The packets that one worker can hold.
    pub held_packets: u64,
    /// The smallest frame that takes a datagram.
    pub least_frame_size: FrameSize,
    /// The replay filter of one epoch.
    pub filter_bytes: u64,
    /// The cache of recent datagrams that goes with each filter.
    pub recent_datagram_bytes: u64,
    /// How many filters there are at an epoch's edge.
    pub filters: u64,
    /// A provider's spool, which is beside the filters.
    pub spool_bytes: u64,
    /// The folder that has the filters, or the one in which that will be made.
    pub runtime_dir: PathBuf,
}

impl HostRequirements {
    /// The size of each frame on `device`. Without one, xdp gets the size that is safe on any.
    pub fn frame_size(&self, device: Option<&XdpDevice>) -> FrameSize {
        if self.interface.is_none() || self.xdp_mode == XdpMode::Copy {
            return self.least_frame_size;
        }
        device.map_or(ReceiveBuffer::safe_frame_size(), |device| {
            device.zero_copy_frame_size(self.datagram_bytes).unwrap_or(self.least_frame_size)
        })
    }

    /// The number of workers: as configured, or else one for each queue of the xdp `device`.
    pub fn worker_count(&self, device: Option<&XdpDevice>) -> usize {
        self.workers.unwrap_or(device.map_or(1, |device| device.queues.receive as usize))
    }

    /// What so many `workers` take beside frames and filters: the caches of recent datagrams, and on
    /// xdp Linux's records of the frames.
    pub fn other_bytes(&self, workers: u64) -> u64 {
        let records =
            self.interface.as_ref().map(|_| frames::xdp_record_bytes(self.held_packets, workers));
        records.unwrap_or(0).saturating_add(self.recent_datagram_bytes * self.filters)
    }

    /// What it keeps in its runtime folder.
    pub fn runtime_bytes(&self) -> u64 {
        self.filter_bytes.saturating_mul(self.filters).saturating_add(self.spool_bytes)
    }

    /// The memory for one worker's frames on `device`.
    pub fn frame_bytes(&self, device: Option<&XdpDevice>) -> u64 {
        frames::bytes_per_worker(self.held_packets, self.frame_size(device))
    }

    /// The device behind the xdp interface, if this host has it.
    pub(super) fn find_device(&self) -> Option<XdpDevice> {
        let name = self.interface.as_ref()?;
        let mut netlink = Netlink::new().ok()?;
        let interface = netlink.interface_named(name).ok()??;
        XdpDevice::read(&netlink, &interface).ok()
    }
}

impl NodeConfig {
    /// What the node needs. Filters depend on the network's delays, for which this takes the
    /// defaults.
    pub fn host_requirements(&self) -> HostRequirements {
        let settings = &self.settings;
        let backend_config = &self.backend_config;
        let mut parameters = Parameters::default();
        parameters.epoch = self.network.epoch;
        parameters.clock_skew = parameters.clock_skew.min(parameters.epoch.get());
        let tags = self.control_config().filter_capacity(&parameters);
        HostRequirements {
            kernel: self.kernel,
            backend: settings.dataplane.backend,
            interface: settings.dataplane.xdp_interface().map(String::from),
            xdp_mode: backend_config.xdp_mode,
            listen: settings.listen,
            datagram_bytes: *backend_config.datagram_bytes.end(),
            workers: backend_config.workers,
            cores: settings.dataplane.worker_cores(),
            held_packets: settings.dataplane.held_packets.into(),
            least_frame_size: backend_config.frame_size,
            filter_bytes: filter::bytes(tags),
            recent_datagram_bytes: filter::recent_datagram_bytes(tags),
            filters: parameters.most_live_keys(),
            spool_bytes: self
                .spool_slots()
                .map_or(0, |slots| spool::bytes(slots, self.network.geometry.payload_bytes())),
            runtime_dir: settings.runtime_dir.clone().unwrap_or(super::SHARED_MEMORY.into()),
        }
    }
}
