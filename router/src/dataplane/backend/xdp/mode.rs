//! Choosing between zero-copy and copy mode, and saying why a node has to copy.

use std::{fs, io};

use loopmix_os::sizing::ReceiveBuffer;
use loopmix_os::{FrameSize, Interface, Netlink, QueueCounts, XdpSupport};
use serde::{Deserialize, Serialize};

const VIRTIO: &str = "virtio_net";

/// The bit of `VIRTIO_F_ACCESS_PLATFORM` among a virtio device's features.
const ACCESS_PLATFORM: usize = 33;

/// Every driver that has native XDP has it at this MTU.
const STANDARD_MTU: usize = 1500;

/// The config's `xdp_mode` key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum XdpMode {
    /// Zero-copy where it works, and otherwise copy mode with a warning.
    Auto,
    /// Zero-copy, or the node does not start.
    #[serde(alias = "zero_copy")]
    ZeroCopy,
    /// Copy mode, even where zero-copy works.
    Copy,
}

/// Why an interface cannot run in zero-copy mode, and what to do about it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}; {}", .remedy)]
pub struct CopyCause {
    /// What is in the way.
    pub cause: String,
    /// What would remove it.
    pub remedy: Remedy,
}

/// What an operator can do to get zero-copy.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Remedy {
    /// A shell command on this host.
    #[error("run `{0}`")]
    Command(String),
    /// Anything else.
    #[error("{0}")]
    Advice(&'static str),
}

/// What decides an interface's mode and frame size.
#[derive(Clone, Debug)]
pub struct XdpDevice {
    /// The interface's name.
    pub name: String,
    /// Its MTU.
    pub mtu: usize,
    /// Its driver, if that gives a name.
    pub driver: Option<String>,
    /// What the driver claims to have. Linux tells from 6.3 on.
    pub support: Option<XdpSupport>,
    /// Its queues.
    pub queues: QueueCounts,
    /// Whether it is a virtio device that addresses memory directly, and not through DMA mappings.
    pub lacks_iommu: bool,
}

impl XdpDevice {
    /// Reads the facts of `interface`. That changes nothing and needs no privilege.
    pub fn read(netlink: &Netlink, interface: &Interface) -> io::Result<Self> {
        let ethtool = netlink.ethtool(interface);
        let driver = ethtool.driver()?;
        let features = fs::read(format!("/sys/class/net/{}/device/features", interface.name));
        let lacks_iommu = driver.as_deref() == Some(VIRTIO)
            && features.is_ok_and(|bits| bits.get(ACCESS_PLATFORM) == Some(&b'0'));
        Ok(Self {
            name: interface.name.clone(),
            mtu: interface.mtu,
            driver,
            support: XdpSupport::of(interface.index).ok().flatten(),
            queues: ethtool.queue_counts()?,
            lacks_iommu,
        })
    }

    /// The frames with which zero-copy is safe to ask for, or why it is not.
    pub fn zero_copy_frame_size(&self, datagram_bytes: usize) -> Result<FrameSize, CopyCause> {
        if self.support.is_some_and(|support| support != XdpSupport::ZeroCopy) {
            return Err(CopyCause {
                cause: format!("{} has no zero-copy mode in this kernel", self.driver_name()),
                remedy: Remedy::Advice(
                    "use a newer kernel or another NIC, or accept copying with `xdp_mode = \"copy\"`",
                ),
            });
        }
        self.receive_buffer().frame_size(self.mtu, datagram_bytes).ok_or_else(|| {
            let most = self.most_mtu(FrameSize::LARGEST);
            CopyCause {
                cause: format!(
                    "{} has an MTU of {}, and zero-copy on {} takes at most {most}",
                    self.name,
                    self.mtu,
                    self.driver_name()
                ),
                remedy: self.set_mtu(most),
            }
        })
    }

    /// What will keep a node from zero-copy on a host with `cpus`, as far as it shows before a start.
    pub fn foresee(&self, datagram_bytes: usize, cpus: u32) -> Option<CopyCause> {
        let adds_queues = self.driver.as_deref() == Some(VIRTIO)
            && self.queues.receive + cpus <= self.queues.most;
        let unsafe_to_ask = self.zero_copy_frame_size(datagram_bytes).err();
        unsafe_to_ask
            .or_else(|| adds_queues.then(|| self.added_queues(cpus)))
            .or_else(|| self.lacks_iommu.then(|| self.no_iommu()))
    }

    /// The largest MTU at which the NIC can put all that arrives into frames of `size`.
    pub(super) fn most_mtu(&self, size: FrameSize) -> usize {
        self.receive_buffer().most_mtu(size)
    }

    /// Explains why the driver would not run the XDP program itself.
    pub(super) fn refused_program(&self, error: &io::Error) -> CopyCause {
        let driver = self.driver_name();
        if self.support == Some(XdpSupport::Generic) {
            let cause = format!("{driver} has no native XDP");
            return CopyCause { cause, remedy: Remedy::Advice("the io-uring backend is as fast") };
        }
        if self.mtu > STANDARD_MTU {
            let cause = format!("{driver} refuses native XDP at an MTU of {}", self.mtu);
            return CopyCause { cause, remedy: self.set_mtu(STANDARD_MTU) };
        }
        CopyCause {
            cause: format!("{driver} refuses native XDP ({error})"),
            remedy: Remedy::Advice("turn off LRO, SR-IOV and DCB, and see `dmesg`"),
        }
    }

    /// Explains why the driver would not take the node's frames.
    pub(super) fn refused_frames(&self, error: &io::Error) -> CopyCause {
        if self.lacks_iommu {
            return self.no_iommu();
        }
        let cause = format!("{} refuses zero-copy ({error})", self.driver_name());
        let remedy = match error.kind() {
            io::ErrorKind::Unsupported => Remedy::Advice("use a newer kernel or another NIC"),
            io::ErrorKind::OutOfMemory => {
                Remedy::Advice("its DMA mapping has too little room, so lower `held_packets`")
            }
            _ if self.mtu > STANDARD_MTU => self.set_mtu(STANDARD_MTU),
            _ => Remedy::Advice("`dmesg` may have the driver's reason"),
        };
        CopyCause { cause, remedy }
    }

    /// For native XDP, virtio turns on a spare queue for each CPU if it has that many. Packets arrive
    /// on those queues too, and a socket cannot send from them.
    pub(super) fn added_queues(&self, added: u32) -> CopyCause {
        let too_many_to_add = self.queues.most.saturating_sub(added) + 1;
        CopyCause {
            cause: format!(
                "for native XDP, {} turns on {added} spare queue(s) that no worker can use",
                self.driver_name()
            ),
            remedy: Remedy::Command(format!("ethtool -L {} combined {too_many_to_add}", self.name)),
        }
    }

    /// The driver's name, for a message.
    pub fn driver_name(&self) -> &str {
        self.driver.as_deref().unwrap_or("the driver")
    }

    fn no_iommu(&self) -> CopyCause {
        CopyCause {
            cause: format!("{} has zero-copy only behind an IOMMU", self.driver_name()),
            remedy: Remedy::Advice(
                "on the hypervisor, give the device `iommu_platform=on` (libvirt: `iommu='on'`)",
            ),
        }
    }

    fn set_mtu(&self, mtu: usize) -> Remedy {
        Remedy::Command(format!("ip link set {} mtu {mtu}", self.name))
    }

    fn receive_buffer(&self) -> ReceiveBuffer {
        ReceiveBuffer::of_driver(self.driver.as_deref())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DATAGRAM: usize = 1414;

    fn device(driver: &str, mtu: usize) -> XdpDevice {
        XdpDevice {
            name: "eth0".into(),
            mtu,
            driver: Some(driver.into()),
            support: Some(XdpSupport::ZeroCopy),
            queues: QueueCounts { receive: 2, send: 2, most: 2, combined: true },
            lacks_iommu: false,
        }
    }

    #[test]
    fn zero_copy_is_never_asked_for_with_frames_too_short_for_the_link() {
        assert_eq!(device("igb", 3000).zero_copy_frame_size(DATAGRAM), Ok(FrameSize::LARGEST));
        let refusal = device("igb", 9000).zero_copy_frame_size(DATAGRAM).unwrap_err();
        assert!(refusal.to_string().ends_with("run `ip link set eth0 mtu 3046`"), "{refusal}");
    }

    #[test]
    fn a_kernel_that_does_not_tell_is_asked_with_safe_frames() {
        let silent = XdpDevice { support: None, driver: None, ..device("", 1500) };
        assert_eq!(silent.zero_copy_frame_size(DATAGRAM), Ok(FrameSize::LARGEST));
    }

    #[test]
    fn a_refusal_is_put_down_to_its_cause() {
        let invalid = io::ErrorKind::InvalidInput.into();
        let direct = XdpDevice { lacks_iommu: true, ..device(VIRTIO, 1500) };
        assert!(direct.refused_frames(&invalid).to_string().contains("iommu_platform=on"));
        assert_eq!(direct.foresee(DATAGRAM, 2), Some(direct.refused_frames(&invalid)));
        assert!(device("igc", 2000).refused_program(&invalid).to_string().contains("mtu 1500"));
        assert!(device("ixgbe", 1500).refused_program(&invalid).to_string().contains("LRO"));
    }

    #[test]
    fn the_remedy_for_spare_virtio_queues_leaves_too_few_to_turn_on() {
        let with_queues = |receive| XdpDevice {
            queues: QueueCounts { receive, send: receive, most: 8, combined: true },
            ..device(VIRTIO, 1500)
        };
        let remedy = with_queues(4).foresee(DATAGRAM, 4).unwrap().remedy;
        assert_eq!(remedy, Remedy::Command("ethtool -L eth0 combined 5".into()));
        assert_eq!(with_queues(5).foresee(DATAGRAM, 4), None);
    }
}
