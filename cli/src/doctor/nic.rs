//! Reads the settings of a node's network interface from netlink, ethtool and /sys.

use std::io;
use std::path::{Path, PathBuf};

use loopmix_node::{HostRequirements, XdpDevice};
use loopmix_os::{Interface, Netlink};

use super::finding::{Check, Finding, quoted};
use super::host::{cores_in, entries, text};

pub(super) struct Nic {
    pub(super) link: Interface,
    pub(super) device: XdpDevice,
    /// For each of `udp4` and `udp6` that the node listens on, whether ports choose the queue.
    pub(super) hashing: Vec<(&'static str, Option<bool>)>,
    pub(super) offloads: Vec<String>,
    /// The interrupt of each receive queue, with the cores that it may go to.
    pub(super) interrupts: Vec<(u32, Vec<usize>)>,
    /// The cores of the device's NUMA node, if it has one.
    pub(super) near_cores: Option<Vec<usize>>,
}

impl Nic {
    /// Reads the xdp interface, or else the one with the node's address. An error is a finding.
    pub(super) fn read(needs: &HostRequirements) -> Result<Self, Finding> {
        let check = Check("interface");
        let address = needs.listen.ip().to_canonical();
        let unreadable = |error| check.unknown(format!("the interface cannot be read: {error}"));
        let mut netlink = Netlink::new().map_err(unreadable)?;
        let with_address = netlink.interface_with(address).map_err(unreadable)?;
        let link = match &needs.interface {
            Some(name) => netlink.interface_named(name).map_err(unreadable)?.ok_or_else(|| {
                check
                    .fail(format!("there is no interface {name:?}"), "ip -brief link  # lists them")
            })?,
            None if address.is_unspecified() => {
                return Err(check
                    .unknown("no interface is named; add --interface NAME to check one for xdp"));
            }
            None => with_address.clone().ok_or_else(|| address_not_found(needs, "NAME"))?,
        };
        if with_address.is_none() && !address.is_unspecified() {
            return Err(address_not_found(needs, &link.name));
        }
        Self::of(&netlink, link, needs).map_err(unreadable)
    }

    fn of(netlink: &Netlink, link: Interface, needs: &HostRequirements) -> io::Result<Self> {
        let driver = netlink.ethtool(&link);
        let address = needs.listen.ip().to_canonical();
        let families = [("udp4", false), ("udp6", true)].into_iter().filter(|&(_, ipv6)| {
            ipv6 == address.is_ipv6() || (address.is_ipv6() && address.is_unspecified())
        });
        let hashes = |(name, ipv6)| (name, driver.hashes_udp_ports(ipv6).ok().flatten());
        let device = device_of(&link);
        let near_cores = device.as_ref().filter(|device| text(device.join("numa_node")) != "-1");
        Ok(Self {
            device: XdpDevice::read(netlink, &link)?,
            hashing: families.map(hashes).collect(),
            offloads: driver.optional_offloads()?,
            interrupts: device.as_deref().map(interrupts_of).unwrap_or_default(),
            near_cores: near_cores.map(|device| cores_in(&text(device.join("local_cpulist")))),
            link,
        })
    }

    /// Its name, quoted for a shell.
    pub(super) fn name(&self) -> String {
        quoted(&self.link.name)
    }

    pub(super) fn set_queues(&self, count: usize) -> String {
        match self.device.queues.combined {
            true => format!("ethtool -L {} combined {count}", self.name()),
            false => format!("ethtool -L {} rx {count} tx {count}", self.name()),
        }
    }
}

fn address_not_found(needs: &HostRequirements, interface: &str) -> Finding {
    let address = needs.listen.ip();
    Check("interface").fail(
        format!("no interface has the address {address}"),
        format!("ip address add {address} dev {}  # or change `listen`", quoted(interface)),
    )
}

/// The folder of the PCI function. That of a virtio device is one level up.
fn device_of(link: &Interface) -> Option<PathBuf> {
    let folder = Path::new("/sys/class/net").join(&link.name);
    // The /sys of another network namespace may have another interface of this name.
    let address = link.mac?.0.map(|byte| format!("{byte:02x}")).join(":");
    let device = folder.join("device").canonicalize().ok();
    let device = device.filter(|_| text(folder.join("address")) == address)?;
    device.ancestors().take(2).find(|path| path.join("msi_irqs").exists()).map(Path::to_owned)
}

fn interrupts_of(device: &Path) -> Vec<(u32, Vec<usize>)> {
    let own = entries(device.join("msi_irqs"));
    let own: Vec<u32> = own.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect();
    let affinity = |irq| (irq, cores_in(&text(format!("/proc/irq/{irq}/smp_affinity_list"))));
    receive_interrupts(&text("/proc/interrupts"), &own).into_iter().map(affinity).collect()
}

/// Picks the receive queues' interrupts out of `own`, in queue order. It recognises them by their
/// names in `table`, the text of /proc/interrupts.
pub(super) fn receive_interrupts(table: &str, own: &[u32]) -> Vec<u32> {
    let queue = |line: &str| {
        let irq = line.split(':').next()?.trim().parse().ok().filter(|irq| own.contains(irq))?;
        let name = line.split_whitespace().next_back()?.split('@').next()?.to_lowercase();
        let (kind, number) =
            name.split_at(name.trim_end_matches(|c: char| c.is_ascii_digit()).len());
        let kind = kind.trim_end_matches(['-', '.']);
        let receives = ["rx", "comp", "input"].iter().any(|ending| kind.ends_with(ending));
        receives.then_some((number.parse::<u32>().ok()?, irq))
    };
    let mut queues = Vec::from_iter(table.lines().filter_map(queue));
    queues.sort_unstable();
    queues.into_iter().map(|(_, irq)| irq).collect()
}
