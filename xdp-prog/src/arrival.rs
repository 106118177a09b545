//! Reading the headers of a received frame.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::ops::Range;

use loopmix_os::{MacAddress, PreviousHop, VlanTag};

use crate::layout::{ethernet, ipv4, ipv6, udp};

/// A UDP datagram found in an Ethernet frame.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Arrival {
    /// Who the headers say sent it.
    pub source: SocketAddr,
    /// The address that it was sent to.
    pub destination: IpAddr,
    /// Where in the frame the UDP payload lies.
    pub datagram: Range<usize>,
}

impl Arrival {
    /// Gives `None` unless `frame` is plain, unfragmented UDP whose lengths agree.
    ///
    /// Checksums are not verified: senders on a virtual link leave them unfinished, and every
    /// datagram carries a stronger check of its own.
    pub fn parse(frame: &[u8]) -> Option<Self> {
        let mut network = ethernet::BYTES;
        let mut kind = number(frame, ethernet::TYPE)?;
        if kind == ethernet::VLAN || kind == ethernet::SERVICE_VLAN {
            network += ethernet::TAG_BYTES;
            kind = number(frame, ethernet::TYPE + ethernet::TAG_BYTES)?;
        }
        let packet = frame.get(network..)?;
        let ([ip, destination], payload) = match kind {
            ethernet::IPV4 => parse_ipv4(packet)?,
            ethernet::IPV6 => parse_ipv6(packet)?,
            _ => return None,
        };
        let segment = packet.get(payload.clone())?;
        if segment.len() < udp::BYTES || usize::from(number(segment, udp::LENGTH)?) != segment.len()
        {
            return None;
        }
        Some(Self {
            source: SocketAddr::new(ip, number(segment, udp::SOURCE)?),
            destination,
            datagram: network + payload.start + udp::BYTES..network + payload.end,
        })
    }

    /// The neighbour that sent a `frame` which [`parse`](Self::parse) has accepted.
    pub fn previous_hop(frame: &[u8]) -> Option<PreviousHop> {
        let protocol = number(frame, ethernet::TYPE)?;
        let id = number(frame, ethernet::TYPE + 2)? & ethernet::VLAN_ID;
        let is_tagged = protocol == ethernet::VLAN || protocol == ethernet::SERVICE_VLAN;
        let mac = MacAddress(field(frame, ethernet::SOURCE)?);
        Some(PreviousHop { mac, vlan: is_tagged.then_some(VlanTag { protocol, id }) })
    }
}

/// The source and the destination, and where the payload is.
fn parse_ipv4(packet: &[u8]) -> Option<([IpAddr; 2], Range<usize>)> {
    let header: &[u8; ipv4::BYTES] = packet.first_chunk()?;
    let source = IpAddr::from(field::<4>(header, ipv4::SOURCE)?);
    let plain = header[0] == ipv4::NO_OPTIONS
        && header[ipv4::PROTOCOL] == udp::PROTOCOL
        && number(header, ipv4::FRAGMENT)? & ipv4::IS_FRAGMENT == 0;
    let destination = field::<4>(header, ipv4::DESTINATION)?.into();
    plain.then_some(([source, destination], ipv4::BYTES..number(header, ipv4::LENGTH)?.into()))
}

fn parse_ipv6(packet: &[u8]) -> Option<([IpAddr; 2], Range<usize>)> {
    let header: &[u8; ipv6::BYTES] = packet.first_chunk()?;
    let source = Ipv6Addr::from(field::<16>(header, ipv6::SOURCE)?);
    // A mapped source would pass for an IPv4 peer, and turn replies on it.
    let plain = header[0] & 0xf0 == ipv6::VERSION
        && header[ipv6::NEXT_HEADER] == udp::PROTOCOL
        && source.to_ipv4_mapped().is_none();
    let end = ipv6::BYTES + usize::from(number(header, ipv6::PAYLOAD_LENGTH)?);
    let destination = field::<16>(header, ipv6::DESTINATION)?.into();
    plain.then_some(([source.into(), destination], ipv6::BYTES..end))
}

fn field<const BYTES: usize>(header: &[u8], offset: usize) -> Option<[u8; BYTES]> {
    header.get(offset..)?.first_chunk().copied()
}

fn number(header: &[u8], offset: usize) -> Option<u16> {
    field(header, offset).map(u16::from_be_bytes)
}

#[cfg(test)]
mod tests {
    use etherparse::{NetSlice, SlicedPacket, TransportSlice};
    use rand::RngExt;

    use super::*;
    use crate::samples;

    fn reference(frame: &[u8]) -> Option<Arrival> {
        let packet = SlicedPacket::from_ethernet(frame).ok()?;
        let Some(TransportSlice::Udp(udp)) = packet.transport else { return None };
        let ([ip, destination], plain, payload_bytes): ([IpAddr; 2], _, _) = match packet.net? {
            NetSlice::Ipv4(ip) => {
                let header = ip.header();
                (
                    [header.source(), header.destination()].map(IpAddr::from),
                    header.options().is_empty(),
                    header.payload_len().ok()?,
                )
            }
            NetSlice::Ipv6(ip) => {
                let header = ip.header();
                (
                    [header.source(), header.destination()].map(IpAddr::from),
                    ip.extensions().is_empty(),
                    header.payload_length(),
                )
            }
            _ => return None,
        };
        let start = udp.payload().as_ptr() as usize - frame.as_ptr() as usize;
        let arrival = Arrival {
            source: SocketAddr::new(ip, udp.source_port()),
            destination,
            datagram: start..start + udp.payload().len(),
        };
        // The library also takes stacked tags, the obsolete tag 0x9100, and lengths of zero.
        let tagged_once_at_most = packet.link_exts.len() < 2 && frame[12..14] != [0x91, 0];
        let lengths_agree = payload_bytes == udp.length() && payload_bytes > 0;
        (plain && tagged_once_at_most && lengths_agree).then_some(arrival)
    }

    #[test]
    fn whole_and_spoiled_frames_are_read_as_the_reference_reads_them() {
        let mut rng = samples::rng(2);
        let mut accepted = 0;
        for _ in 0..20_000 {
            let ipv4 = rng.random();
            let [from, to] = [(); 2].map(|()| samples::random_address(&mut rng, ipv4));
            let vlan = rng.random::<bool>().then_some(7);
            let mut frame = samples::frame(from, to, vlan, &vec![1; rng.random_range(0..200)]);
            let PreviousHop { mac, vlan: tag } = Arrival::previous_hop(&frame).unwrap();
            assert_eq!((mac.0, tag.map(|tag| tag.id)), (samples::SOURCE_MAC, vlan));
            samples::maybe_spoil(&mut rng, &mut frame);
            let arrival = Arrival::parse(&frame);
            assert_eq!(arrival, reference(&frame), "{frame:02x?}");
            accepted += usize::from(arrival.is_some());
        }
        assert!((5_000..17_000).contains(&accepted), "{accepted}");
    }

    #[test]
    fn an_ipv6_sender_cannot_pose_as_an_ipv4_one() {
        let [from, to] = ["[::ffff:192.0.2.1]:1", "[2001:db8::2]:2"].map(|a| a.parse().unwrap());
        assert_eq!(Arrival::parse(&samples::frame(from, to, None, b"hello")), None);
    }
}
