//! What a driver says of its support for XDP, through the generic netlink family `netdev`.

use std::convert::Infallible;
use std::io;

use netlink_packet_core::{
    DefaultNla, Emitable, NetlinkDeserializable, NetlinkHeader, NetlinkSerializable, NlasIterator,
};
use netlink_sys::protocols::NETLINK_GENERIC;

use super::{Netlink, unexpected_reply};
use crate::InterfaceIndex;

const CONTROLLER: u16 = 0x10;
const GET_FAMILY: u8 = 3;
const FAMILY_ID: u16 = 1;
const FAMILY_NAME: u16 = 2;

const GET_DEVICE: u8 = 1;
const DEVICE_INDEX: u16 = 1;
const XDP_FEATURES: u16 = 3;
const BASIC_AND_REDIRECT: u64 = 0b11;
const ZERO_COPY: u64 = 0b1000;

/// A command and its version, padded.
const HEADER_BYTES: usize = 4;

/// The best way in which a driver can serve an AF_XDP socket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XdpSupport {
    /// It has no XDP, so the network stack runs the program.
    Generic,
    /// It runs the program, and the kernel copies each frame.
    Native,
    /// It also uses the socket's memory itself.
    ZeroCopy,
}

impl XdpSupport {
    /// Asks in the calling thread's network namespace. Before Linux 6.3 there is no answer.
    pub fn of(interface: InterfaceIndex) -> io::Result<Option<Self>> {
        let mut netlink = Netlink::over(NETLINK_GENERIC)?;
        let lookup = Message::new(CONTROLLER, GET_FAMILY, FAMILY_NAME, b"netdev\0");
        let family = match netlink.ask(lookup, 0) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            answer => u16::from_ne_bytes(attribute(answer?, FAMILY_ID)?),
        };
        let question = Message::new(family, GET_DEVICE, DEVICE_INDEX, &interface.0.to_ne_bytes());
        Ok(Some(match u64::from_ne_bytes(attribute(netlink.ask(question, 0)?, XDP_FEATURES)?) {
            features if features & BASIC_AND_REDIRECT != BASIC_AND_REDIRECT => Self::Generic,
            features if features & ZERO_COPY == 0 => Self::Native,
            _ => Self::ZeroCopy,
        }))
    }
}

struct Message {
    family: u16,
    bytes: Vec<u8>,
}

impl Message {
    /// A command with one attribute.
    fn new(family: u16, command: u8, kind: u16, value: &[u8]) -> Self {
        let attribute = DefaultNla::new(kind, value.into());
        let mut bytes = vec![command, 1];
        bytes.resize(HEADER_BYTES + attribute.buffer_len(), 0);
        attribute.emit(&mut bytes[HEADER_BYTES..]);
        Self { family, bytes }
    }
}

fn attribute<const N: usize>(answer: Option<Message>, kind: u16) -> io::Result<[u8; N]> {
    let all = answer.as_ref().and_then(|answer| answer.bytes.get(HEADER_BYTES..));
    let found = NlasIterator::new(all.unwrap_or_default()).flatten().find(|nla| nla.kind() == kind);
    found.and_then(|nla| nla.value().try_into().ok()).ok_or_else(unexpected_reply)
}

impl NetlinkSerializable for Message {
    fn message_type(&self) -> u16 {
        self.family
    }

    fn buffer_len(&self) -> usize {
        self.bytes.len()
    }

    fn serialize(&self, buffer: &mut [u8]) {
        buffer.copy_from_slice(&self.bytes);
    }
}

impl NetlinkDeserializable for Message {
    type Error = Infallible;

    fn deserialize(header: &NetlinkHeader, payload: &[u8]) -> Result<Self, Infallible> {
        Ok(Self { family: header.message_type, bytes: payload.into() })
    }
}
