//! Which frames a NIC can receive into.
//!
//! In zero-copy mode the NIC writes everything on a queue into the node's frames, the host's own
//! traffic included. So a frame must take the longest Ethernet frame of the link, or the host goes
//! deaf to long packets. Neither the driver nor the kernel reliably checks that.

use crate::FrameSize;

/// What an Ethernet frame can have beyond the MTU: its header, two VLAN tags and a checksum.
const ETHERNET_OVERHEAD: usize = 14 + 2 * 4 + 4;

/// Drivers that tell the NIC a buffer's size in steps of 128 bytes or finer.
const FINE_DRIVERS: [&str; 4] = ["i40e", "ice", "mlx5_core", "virtio_net"];

/// How a driver sizes the buffers that it gives its NIC.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReceiveBuffer {
    /// The size is rounded down to a multiple of this.
    step_bytes: usize,
}

impl ReceiveBuffer {
    /// Whole kibibytes, as on igb, igc and ixgbe. That is safe for an unknown driver too.
    pub const COARSE: Self = Self { step_bytes: 1024 };

    /// For the driver that `ethtool -i` names.
    pub fn of_driver(name: Option<&str>) -> Self {
        match name {
            Some(name) if FINE_DRIVERS.contains(&name) => Self { step_bytes: 128 },
            _ => Self::COARSE,
        }
    }

    /// The largest MTU at which all that arrives fits a frame of `size`.
    pub fn most_mtu(self, size: FrameSize) -> usize {
        size.receive_buffer_bytes() / self.step_bytes * self.step_bytes - ETHERNET_OVERHEAD
    }

    /// The smallest frame that takes the node's datagrams and all that the link can bring.
    pub fn frame_size(self, mtu: usize, datagram_bytes: usize) -> Option<FrameSize> {
        let fits =
            |size: &FrameSize| size.holds_datagram(datagram_bytes) && mtu <= self.most_mtu(*size);
        FrameSize::ALL.into_iter().find(fits)
    }

    /// The size to count on where the NIC is not known: the largest that any driver needs.
    pub fn safe_frame_size() -> FrameSize {
        FrameSize::LARGEST
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frame_bytes(driver: Option<&str>, mtu: usize) -> Option<usize> {
        ReceiveBuffer::of_driver(driver).frame_size(mtu, 1414).map(FrameSize::bytes)
    }

    #[test]
    fn drivers_that_round_to_a_kibibyte_and_unknown_ones_get_large_frames() {
        for driver in [Some("igb"), Some("igc"), Some("ixgbe"), Some("next_years"), None] {
            assert_eq!(frame_bytes(driver, 1500), Some(4096), "{driver:?}");
            assert_eq!(frame_bytes(driver, 3046), Some(4096), "{driver:?}");
            assert_eq!(frame_bytes(driver, 3047), None, "{driver:?}");
        }
    }

    #[test]
    fn frames_grow_with_the_mtu_although_the_datagrams_do_not() {
        for driver in FINE_DRIVERS.map(Some) {
            let sizes = [1500, 1766, 1767, 3814, 3815].map(|mtu| frame_bytes(driver, mtu));
            assert_eq!(sizes, [Some(2048), Some(2048), Some(4096), Some(4096), None]);
        }
    }
}
