//! Network interfaces, as the calling thread's network namespace sees them.

use std::ffi::c_char;
use std::os::fd::{AsFd, AsRawFd};
use std::{io, mem};

use crate::errno::check;

/// The kernel's number for an interface. Unlike the name, it never changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct InterfaceIndex(pub u32);

/// An Ethernet address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MacAddress(pub [u8; 6]);

/// An 802.1Q or 802.1ad tag of default priority.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct VlanTag {
    /// The EtherType that announces the tag.
    pub protocol: u16,
    /// The VLAN's number.
    pub id: u16,
}

/// An interface at one moment.
#[derive(Clone, Debug)]
pub struct Interface {
    /// Its number.
    pub index: InterfaceIndex,
    /// Its name.
    pub name: String,
    /// Its address, if it is an Ethernet interface.
    pub mac: Option<MacAddress>,
    /// The longest IP packet that it carries.
    pub mtu: usize,
    /// Whether it is up and has a carrier.
    pub running: bool,
    /// For a VLAN sub-interface, its parent and the tag that it adds.
    pub vlan: Option<(InterfaceIndex, VlanTag)>,
}

/// How many queues an interface has in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct QueueCounts {
    /// For receiving.
    pub receive: u32,
    /// For sending.
    pub send: u32,
}

/// The kernel's `ethtool_channels`.
#[derive(Default)]
#[repr(C)]
struct Channels {
    command: u32,
    maxima: [u32; 4],
    receive: u32,
    send: u32,
    other: u32,
    combined: u32,
}

/// Asks the driver, as `ethtool -l` does. Any `socket` will do: it only picks the namespace.
pub(crate) fn queue_counts(socket: impl AsFd, interface: &str) -> io::Result<QueueCounts> {
    const GET_CHANNELS: u32 = 0x3c;
    let mut channels = Channels { command: GET_CHANNELS, ..Channels::default() };
    // SAFETY: the request is integers and a pointer, for which zeros are valid.
    let mut request: libc::ifreq = unsafe { mem::zeroed() };
    for (slot, byte) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(interface.bytes()) {
        *slot = byte as c_char;
    }
    request.ifr_ifru.ifru_data = (&raw mut channels).cast();
    let socket = socket.as_fd().as_raw_fd();
    // SAFETY: the name is terminated, and this command writes one `Channels` through the pointer.
    match check(unsafe { libc::ioctl(socket, libc::SIOCETHTOOL as _, &raw mut request) }) {
        // A driver that has no notion of channels leaves the counts zero, and has one queue.
        Err(error) if error.raw_os_error() != Some(libc::EOPNOTSUPP) => Err(error),
        _ => Ok(QueueCounts {
            receive: (channels.receive + channels.combined).max(1),
            send: (channels.send + channels.combined).max(1),
        }),
    }
}
