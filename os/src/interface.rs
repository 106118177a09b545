//! Network interfaces, as the calling thread's network namespace sees them.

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
    /// Whether it has an XDP program.
    pub has_xdp: bool,
    /// For a VLAN sub-interface, its parent and the tag that it adds.
    pub vlan: Option<(InterfaceIndex, VlanTag)>,
}
