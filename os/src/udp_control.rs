//! The control messages of a UDP socket, as the kernel reads and writes them.

use std::net::IpAddr;

use libc::c_int;

const HEADER_BYTES: usize = size_of::<libc::cmsghdr>();
const WORD: usize = size_of::<usize>();

/// Room for the packet information of either family.
#[derive(Clone, Copy, Debug)]
#[repr(C, align(8))]
pub(crate) struct Received(pub(crate) [u8; Self::BYTES]);

impl Received {
    pub(crate) const BYTES: usize = 40;

    /// The destination address in `messages`, if the first of them is the packet information.
    pub(crate) fn destination(messages: &[u8]) -> Option<IpAddr> {
        let (level, rest) = messages.get(WORD..)?.split_first_chunk()?;
        let (kind, data) = rest.split_first_chunk()?;
        match (c_int::from_ne_bytes(*level), c_int::from_ne_bytes(*kind)) {
            (libc::IPPROTO_IP, libc::IP_PKTINFO) => {
                Some((*data.get(8..)?.first_chunk::<4>()?).into())
            }
            (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO) => Some((*data.first_chunk::<16>()?).into()),
            _ => None,
        }
    }
}

/// The messages that go with one call to send.
#[repr(C, align(8))]
pub(crate) struct ToSend {
    bytes: [u8; 64],
    length: usize,
}

impl ToSend {
    /// They set the `source` address, and have the data cut into datagrams of `segment` bytes.
    pub(crate) fn new(source: Option<IpAddr>, segment: Option<u16>) -> Self {
        let mut messages = Self { bytes: [0; 64], length: 0 };
        match source {
            Some(IpAddr::V4(ip)) => messages.push(
                libc::IPPROTO_IP,
                libc::IP_PKTINFO,
                [[0; 4], ip.octets(), [0; 4]].as_flattened(),
            ),
            Some(IpAddr::V6(ip)) => {
                let mut information = [0; 20];
                information[..16].copy_from_slice(&ip.octets());
                messages.push(libc::IPPROTO_IPV6, libc::IPV6_PKTINFO, &information);
            }
            None => {}
        }
        if let Some(bytes) = segment {
            messages.push(libc::SOL_UDP, libc::UDP_SEGMENT, &bytes.to_ne_bytes());
        }
        messages
    }

    fn push(&mut self, level: c_int, kind: c_int, data: &[u8]) {
        let length = HEADER_BYTES + data.len();
        let message = &mut self.bytes[self.length..][..length];
        message[..WORD].copy_from_slice(&length.to_ne_bytes());
        message[WORD..HEADER_BYTES]
            .copy_from_slice([level, kind].map(c_int::to_ne_bytes).as_flattened());
        message[HEADER_BYTES..].copy_from_slice(data);
        self.length += length.next_multiple_of(WORD);
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.length]
    }
}
