//! The frames of one worker.

use loopmix_os::{FrameSize, HUGE_PAGE};

/// The most frames that one call receives or sends.
pub const BATCH: usize = 64;

/// The packets that can wait to be unwrapped. It bounds their wait under overload.
pub const WAITING: u32 = 2048;

/// Ready for arrivals on xdp: enough to stock a driver's own ring, and to ride out some
/// milliseconds without the CPU.
pub const RECEIVE_RING: u32 = 2048;

/// On their way out on xdp, until the driver gives them back.
pub const SEND_RING: u32 = 1024;

/// What xdp needs beside the frames that a worker may keep. The other backends need fewer.
pub const FOR_RINGS: u32 = RECEIVE_RING + SEND_RING + 2 * BATCH as u32;

/// The memory for the frames of a worker that can hold `held_packets`, in whole huge pages.
pub fn bytes_per_worker(held_packets: u64, size: FrameSize) -> u64 {
    let count = held_packets.saturating_add((WAITING + FOR_RINGS).into());
    let pages = count.saturating_mul(size.bytes() as u64).div_ceil(HUGE_PAGE as u64);
    pages.saturating_mul(HUGE_PAGE as u64)
}

/// The smallest frame that takes a datagram of `bytes`, or a complaint for the config that asks.
pub fn least_size(bytes: usize) -> Result<FrameSize, String> {
    FrameSize::for_datagram(bytes)
        .ok_or(format!("{bytes}-byte datagrams do not fit a 4,096-byte frame"))
}
