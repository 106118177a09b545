//! The frames of one worker.

use crate::{FrameSize, HUGE_PAGE};

/// The most frames that one call receives or sends.
pub const BATCH: usize = 64;

/// The most workers that a node can have.
pub const MOST_WORKERS: usize = 1024;

/// The most packets that a worker can hold.
pub const MOST_HELD: u32 = 1 << 24;

/// The packets that can wait to be unwrapped. It bounds their wait under overload.
pub const WAITING: u32 = 2048;

/// The packets that a worker can have handed to the others, with no frame back for them yet.
pub const HANDED_OVER: u32 = 2048;

/// Ready for arrivals on xdp: enough to stock a driver's own ring, and to ride out some
/// milliseconds without the CPU.
pub const RECEIVE_RING: u32 = 2048;

/// On their way out on xdp, until the driver gives them back.
pub const SEND_RING: u32 = 1024;

/// What xdp needs beside the frames that a worker may keep. The other backends need fewer.
pub const FOR_RINGS: u32 = RECEIVE_RING + SEND_RING + 2 * BATCH as u32;

/// The memory for the frames of a worker that can hold `held_packets`, in whole huge pages.
pub fn bytes_per_worker(held_packets: u64, size: FrameSize) -> u64 {
    let pages =
        per_worker(held_packets).saturating_mul(size.bytes() as u64).div_ceil(HUGE_PAGE as u64);
    pages.saturating_mul(HUGE_PAGE as u64)
}

/// What Linux takes on xdp to describe all frames. Each queue has a record of every worker's frames,
/// so this grows with the square of the workers.
pub fn xdp_record_bytes(held_packets: u64, workers: u64) -> u64 {
    const RECORD_BYTES: u64 = 128;
    per_worker(held_packets).saturating_mul(workers.saturating_pow(2)).saturating_mul(RECORD_BYTES)
}

fn per_worker(held_packets: u64) -> u64 {
    held_packets.saturating_add((WAITING + HANDED_OVER + FOR_RINGS).into())
}

/// The smallest frame that takes a datagram of `bytes`, or a complaint for the config that asks.
pub fn least_size(bytes: usize) -> Result<FrameSize, String> {
    FrameSize::for_datagram(bytes)
        .ok_or(format!("{bytes}-byte datagrams do not fit a 4,096-byte frame"))
}
