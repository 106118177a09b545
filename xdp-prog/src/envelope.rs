//! Writing the headers of a frame to be sent.

use std::net::IpAddr;
use std::ops::Range;

use loopmix_os::{MacAddress, VlanTag};

use crate::checksum::checksum;
use crate::layout::{ethernet, ipv4, ipv6, udp};

const HOP_LIMIT: u8 = 64;
const LONGEST: usize = ethernet::BYTES + ethernet::TAG_BYTES + ipv6::BYTES + udp::BYTES;

/// The Ethernet, IP and UDP headers for one destination.
///
/// Every header byte is overwritten, and only ports, lengths and checksums ever differ, so a frame
/// shows neither how it arrived nor which core sent it. An IPv4 packet that may not be fragmented
/// needs no identifier (RFC 6864), so that is zero, like the traffic class and the flow label.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Envelope {
    template: [u8; LONGEST],
    /// Where the IP header starts.
    network: usize,
    is_ipv4: bool,
}

impl Envelope {
    /// Gives `None` if the IP addresses are of different families.
    pub fn new(
        from: (MacAddress, IpAddr),
        to: (MacAddress, IpAddr),
        vlan: Option<VlanTag>,
    ) -> Option<Self> {
        let mut link = [to.0.0, from.0.0].concat();
        if let Some(tag) = vlan {
            link.extend(tag.protocol.to_be_bytes());
            link.extend(tag.id.to_be_bytes());
        }
        let is_ipv4 = to.1.is_ipv4();
        link.extend(if is_ipv4 { ethernet::IPV4 } else { ethernet::IPV6 }.to_be_bytes());

        let mut template = [0; LONGEST];
        put(&mut template, 0, &link);
        let ip = &mut template[link.len()..];
        match (from.1, to.1) {
            (IpAddr::V4(source), IpAddr::V4(destination)) => {
                ip[0] = ipv4::NO_OPTIONS;
                put(ip, ipv4::FRAGMENT, &ipv4::DONT_FRAGMENT.to_be_bytes());
                ip[ipv4::TTL] = HOP_LIMIT;
                ip[ipv4::PROTOCOL] = udp::PROTOCOL;
                put(ip, ipv4::SOURCE, &source.octets());
                put(ip, ipv4::DESTINATION, &destination.octets());
            }
            (IpAddr::V6(source), IpAddr::V6(destination)) => {
                ip[0] = ipv6::VERSION;
                ip[ipv6::NEXT_HEADER] = udp::PROTOCOL;
                ip[ipv6::HOP_LIMIT] = HOP_LIMIT;
                put(ip, ipv6::SOURCE, &source.octets());
                put(ip, ipv6::DESTINATION, &destination.octets());
            }
            _ => return None,
        }
        Some(Self { template, network: link.len(), is_ipv4 })
    }

    /// The smallest MTU that carries a UDP payload of `datagram_bytes` to or from `address`.
    pub fn mtu_for(address: IpAddr, datagram_bytes: usize) -> usize {
        ip_header_bytes(address.is_ipv4()) + udp::BYTES + datagram_bytes
    }

    /// Writes the headers in front of `buffer[datagram]`, and returns the bounds of the whole
    /// Ethernet frame. Gives `None` if there is no room for them.
    pub fn wrap(
        &self,
        buffer: &mut [u8],
        datagram: Range<usize>,
        source_port: u16,
        destination_port: u16,
    ) -> Option<Range<usize>> {
        let ip_bytes = ip_header_bytes(self.is_ipv4);
        let header_bytes = self.network + ip_bytes + udp::BYTES;
        let wire = datagram.start.checked_sub(header_bytes)?..datagram.end;
        let frame = buffer.get_mut(wire.clone())?;
        frame.get_mut(..header_bytes)?.copy_from_slice(&self.template[..header_bytes]);

        let packet = &mut frame[self.network..];
        let packet_length = u16::try_from(packet.len()).ok()?;
        let segment_length = (packet_length - ip_bytes as u16).to_be_bytes();
        let (ip, segment) = packet.split_at_mut(ip_bytes);
        let addresses = if self.is_ipv4 {
            put(ip, ipv4::LENGTH, &packet_length.to_be_bytes());
            put(ip, ipv4::CHECKSUM, &checksum(&[ip]));
            &ip[ipv4::SOURCE..]
        } else {
            put(ip, ipv6::PAYLOAD_LENGTH, &segment_length);
            &ip[ipv6::SOURCE..]
        };

        put(segment, udp::SOURCE, &source_port.to_be_bytes());
        put(segment, udp::DESTINATION, &destination_port.to_be_bytes());
        put(segment, udp::LENGTH, &segment_length);
        let pseudo_header = [0, udp::PROTOCOL, segment_length[0], segment_length[1]];
        let sum = match checksum(&[addresses, &pseudo_header, segment]) {
            // Zero on the wire means that there is no checksum.
            [0, 0] => [0xff, 0xff],
            sum => sum,
        };
        put(segment, udp::CHECKSUM, &sum);
        Some(wire)
    }
}

fn ip_header_bytes(is_ipv4: bool) -> usize {
    if is_ipv4 { ipv4::BYTES } else { ipv6::BYTES }
}

fn put(header: &mut [u8], offset: usize, field: &[u8]) {
    header[offset..offset + field.len()].copy_from_slice(field);
}
