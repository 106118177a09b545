//! Header sizes, field offsets and field values, shared by the filter and by user space.

pub(crate) mod ethernet {
    pub(crate) const BYTES: usize = 14;
    pub(crate) const TAG_BYTES: usize = 4;
    pub(crate) const SOURCE: usize = 6;
    pub(crate) const TYPE: usize = 12;
    /// The part of a tag that is the VLAN's number.
    pub(crate) const VLAN_ID: u16 = 0x0fff;

    pub(crate) const IPV4: u16 = 0x0800;
    pub(crate) const IPV6: u16 = 0x86dd;
    pub(crate) const VLAN: u16 = 0x8100;
    pub(crate) const SERVICE_VLAN: u16 = 0x88a8;
}

pub(crate) mod ipv4 {
    pub(crate) const BYTES: usize = 20;
    pub(crate) const LENGTH: usize = 2;
    pub(crate) const IDENTIFIER: usize = 4;
    pub(crate) const FRAGMENT: usize = 6;
    pub(crate) const TTL: usize = 8;
    pub(crate) const PROTOCOL: usize = 9;
    pub(crate) const CHECKSUM: usize = 10;
    pub(crate) const SOURCE: usize = 12;
    pub(crate) const DESTINATION: usize = 16;

    /// The first byte: version 4, five words of header.
    pub(crate) const NO_OPTIONS: u8 = 0x45;
    pub(crate) const DONT_FRAGMENT: u16 = 0x4000;
    /// The more-fragments flag and the fragment offset.
    pub(crate) const IS_FRAGMENT: u16 = 0x3fff;
}

pub(crate) mod ipv6 {
    pub(crate) const BYTES: usize = 40;
    pub(crate) const PAYLOAD_LENGTH: usize = 4;
    pub(crate) const NEXT_HEADER: usize = 6;
    pub(crate) const HOP_LIMIT: usize = 7;
    pub(crate) const SOURCE: usize = 8;
    pub(crate) const DESTINATION: usize = 24;

    /// The high half of the first byte.
    pub(crate) const VERSION: u8 = 0x60;
}

pub(crate) mod udp {
    pub(crate) const BYTES: usize = 8;
    pub(crate) const SOURCE: usize = 0;
    pub(crate) const DESTINATION: usize = 2;
    pub(crate) const LENGTH: usize = 4;
    pub(crate) const CHECKSUM: usize = 6;

    pub(crate) const PROTOCOL: u8 = 17;
}
