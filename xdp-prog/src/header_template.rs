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
pub struct HeaderTemplate {
    template: [u8; LONGEST],
    /// Where the IP header starts.
    network: usize,
    is_ipv4: bool,
}

impl HeaderTemplate {
    /// Gives `None` if the IP addresses are of different families.
    pub fn new(
        from: (MacAddress, IpAddr),
        to: (MacAddress, IpAddr),
        vlan: Option<VlanTag>,
    ) -> Option<Self> {
        let mut template = [0; LONGEST];
        put(&mut template, 0, [to.0.0, from.0.0].as_flattened());
        let mut network = ethernet::BYTES;
        if let Some(tag) = vlan {
            put(
                &mut template,
                ethernet::TYPE,
                [tag.protocol, tag.id].map(u16::to_be_bytes).as_flattened(),
            );
            network += ethernet::TAG_BYTES;
        }
        let is_ipv4 = to.1.is_ipv4();
        let kind = if is_ipv4 { ethernet::IPV4 } else { ethernet::IPV6 };
        put(&mut template, network - 2, &kind.to_be_bytes());

        let ip = &mut template[network..];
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
        Some(Self { template, network, is_ipv4 })
    }

    /// Lets routers fragment an IPv4 packet, which then needs an `identifier` of its own.
    pub fn allow_fragments(&mut self, identifier: u16) {
        if self.is_ipv4 {
            let ip = &mut self.template[self.network..];
            put(ip, ipv4::IDENTIFIER, &identifier.to_be_bytes());
            put(ip, ipv4::FRAGMENT, &[0, 0]);
        }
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

#[cfg(test)]
mod tests {
    use std::net::SocketAddr;

    use rand::RngExt;

    use super::*;
    use crate::samples::{self, DESTINATION_MAC, SOURCE_MAC};

    /// Wraps `payload` where an earlier frame has left its bytes, and compares with the reference.
    fn wrap_and_compare(from: SocketAddr, to: SocketAddr, vlan: Option<u16>, payload: &[u8]) {
        let tag = vlan.map(|id| VlanTag { protocol: ethernet::VLAN, id });
        let macs = (MacAddress(SOURCE_MAC), MacAddress(DESTINATION_MAC));
        let template = HeaderTemplate::new((macs.0, from.ip()), (macs.1, to.ip()), tag).unwrap();
        let start = LONGEST + usize::from(from.port() % 8);
        let mut buffer = [&vec![0xa5; start], payload, &[0xa5; 9]].concat();
        let datagram = start..start + payload.len();
        let wire = template.wrap(&mut buffer, datagram, from.port(), to.port()).unwrap();
        assert_eq!(buffer[wire], samples::frame(from, to, vlan, payload));
    }

    #[test]
    fn frames_equal_the_reference_whatever_the_buffer_held() {
        let mut rng = samples::rng(1);
        for len in (0..70).chain(1400..1430).chain(3700..3704).flat_map(|len| [len; 8]) {
            let ipv4 = rng.random();
            let [from, to] = [(); 2].map(|()| samples::random_address(&mut rng, ipv4));
            let vlan = rng.random::<bool>().then(|| rng.random_range(1..4095));
            wrap_and_compare(from, to, vlan, &(0..len).map(|_| rng.random()).collect::<Vec<_>>());
            wrap_and_compare(from, to, vlan, &vec![0xff; len]);
        }
    }

    #[test]
    fn a_checksum_of_zero_is_sent_as_all_ones() {
        let [from, to] = ["[2001:db8::1]:1", "[2001:db8::2]:2"].map(|text| text.parse().unwrap());
        // Sending a checksum as the payload brings the sum to zero.
        let payload = &samples::frame(from, to, None, &[0, 0])[60..62];
        assert_eq!(samples::frame(from, to, None, payload)[60..62], [0xff, 0xff]);
        wrap_and_compare(from, to, None, payload);
    }

    #[test]
    fn mixed_families_and_missing_room_are_refused() {
        let end = |ip: &str| (MacAddress(SOURCE_MAC), ip.parse().unwrap());
        assert_eq!(HeaderTemplate::new(end("192.0.2.1"), end("2001:db8::1"), None), None);
        let template = HeaderTemplate::new(end("192.0.2.1"), end("192.0.2.2"), None).unwrap();
        assert_eq!(template.wrap(&mut [0; 50], 42..50, 1, 2), Some(0..50));
        assert_eq!(template.wrap(&mut [0; 50], 41..50, 1, 2), None);
        assert_eq!(template.wrap(&mut [0; 50], 42..51, 1, 2), None);
    }
}
