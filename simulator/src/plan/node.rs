//! The resources and settings that one node needs for its load.

use loopmix_os::sizing::{ReceiveBuffer, filter, frames, spool};
use loopmix_protocol::{Parameters, link};
use serde::Serialize;

/// A node is sized for twice its mean load.
pub(super) const HEADROOM: f64 = 2.0;

/// The bytes that IPv6, UDP and Ethernet add to a datagram, preamble and inter-frame gap included.
const WIRE_OVERHEAD: usize = 40 + 8 + 38;

/// What a provider keeps in memory for an online user, beyond mail.
const USER_BYTES: f64 = 1024.0;

/// One node's mean load. Unless it says otherwise, each field is a count per second.
#[derive(Default)]
pub(super) struct Load {
    /// The cores that it keeps busy.
    pub(super) cores: f64,
    pub(super) unwrapped: f64,
    pub(super) delayed: f64,
    /// Entries added to the replay filter.
    pub(super) tags: f64,
    pub(super) datagrams_in: f64,
    pub(super) datagrams_out: f64,
    /// How many are online.
    pub(super) users: f64,
    /// How many packets are in the spool.
    pub(super) spooled: f64,
}

#[derive(Clone, Debug, Serialize)]
pub(super) struct NodePlan {
    pub(super) packets_per_second: f64,
    pub(super) pool_mean: f64,
    pub(super) cores: u64,
    pub(super) frames_mib: u64,
    pub(super) filter_mib: u64,
    pub(super) other_tables_mib: u64,
    pub(super) users_mib: u64,
    pub(super) megabits_in: f64,
    pub(super) megabits_out: f64,
    pub(super) held_packets: u64,
    pub(super) max_rate: u64,
    pub(super) buffer: u64,
}

impl NodePlan {
    pub(super) fn new(load: &Load, parameters: &Parameters) -> Self {
        let datagram = link::datagram_bytes(parameters.geometry);
        let pool_mean = load.delayed * parameters.mean_delay.as_secs_f64();
        let for_the_pool = pool_mean / f64::from(frames::MOST_HELD);
        let cores = (HEADROOM * load.cores.max(for_the_pool)).ceil().max(1.0);
        let held_packets = (HEADROOM * pool_mean / cores).ceil().max(4096.0);
        let max_rate = (HEADROOM * load.tags).ceil().max(1.0);
        let buffer =
            if load.users > 0.0 { (HEADROOM * load.spooled).ceil().max(4096.0) as u64 } else { 0 };
        let spool =
            spool::bytes(buffer.min(spool::MOST_SLOTS), parameters.geometry.payload_bytes());
        let users = if buffer > 0 { spool + (load.users * USER_BYTES) as u64 } else { 0 };
        // The NIC is unknown, so assume the frame size that suits any.
        let frames_per_worker =
            frames::bytes_per_worker(held_packets as u64, ReceiveBuffer::safe_frame_size());
        let tags = filter::capacity(max_rate as u64, parameters.key_lifetime());
        let filters = parameters.most_live_keys();
        let other_tables = frames::xdp_record_bytes(held_packets as u64, cores as u64)
            .saturating_add(filter::recent_datagram_bytes(tags) * filters);
        let mebibytes = |bytes: u64| bytes.div_ceil(1 << 20);
        let megabits = |datagrams: f64| datagrams * (8 * (datagram + WIRE_OVERHEAD)) as f64 / 1e6;
        Self {
            packets_per_second: load.unwrapped,
            pool_mean,
            cores: cores as u64,
            frames_mib: mebibytes(frames_per_worker.saturating_mul(cores as u64)),
            filter_mib: mebibytes(filter::bytes(tags) * filters),
            other_tables_mib: mebibytes(other_tables),
            users_mib: mebibytes(users),
            megabits_in: megabits(load.datagrams_in),
            megabits_out: megabits(load.datagrams_out),
            held_packets: held_packets as u64,
            max_rate: max_rate as u64,
            buffer,
        }
    }

    /// The part of the largest replay filter that its settings ask for.
    pub(super) fn filter_share(&self, parameters: &Parameters) -> f64 {
        let lifetime = parameters.key_lifetime().as_secs() + 1;
        self.max_rate as f64 * lifetime as f64 / filter::MOST_TAGS as f64
    }

    pub(super) fn memory_mib(&self) -> u64 {
        let parts = [self.frames_mib, self.filter_mib, self.other_tables_mib, self.users_mib];
        parts.into_iter().fold(0, u64::saturating_add)
    }
}
