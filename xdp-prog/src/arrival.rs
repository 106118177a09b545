//! Reading the headers of a received frame.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::ops::Range;

use crate::layout::{ethernet, ipv4, ipv6, udp};

/// A UDP datagram found in an Ethernet frame.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Arrival {
    /// Who the headers say sent it.
    pub source: SocketAddr,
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
        let (ip, payload) = match kind {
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
            datagram: network + payload.start + udp::BYTES..network + payload.end,
        })
    }
}

fn parse_ipv4(packet: &[u8]) -> Option<(IpAddr, Range<usize>)> {
    let header: &[u8; ipv4::BYTES] = packet.first_chunk()?;
    let source = IpAddr::from(field::<4>(header, ipv4::SOURCE)?);
    let plain = header[0] == ipv4::NO_OPTIONS
        && header[ipv4::PROTOCOL] == udp::PROTOCOL
        && number(header, ipv4::FRAGMENT)? & ipv4::IS_FRAGMENT == 0;
    plain.then_some((source, ipv4::BYTES..number(header, ipv4::LENGTH)?.into()))
}

fn parse_ipv6(packet: &[u8]) -> Option<(IpAddr, Range<usize>)> {
    let header: &[u8; ipv6::BYTES] = packet.first_chunk()?;
    let source = Ipv6Addr::from(field::<16>(header, ipv6::SOURCE)?);
    // A mapped source would pass for an IPv4 peer, and turn replies on it.
    let plain = header[0] & 0xf0 == ipv6::VERSION
        && header[ipv6::NEXT_HEADER] == udp::PROTOCOL
        && source.to_ipv4_mapped().is_none();
    let end = ipv6::BYTES + usize::from(number(header, ipv6::PAYLOAD_LENGTH)?);
    plain.then_some((source.into(), ipv6::BYTES..end))
}

fn field<const BYTES: usize>(header: &[u8], offset: usize) -> Option<[u8; BYTES]> {
    header.get(offset..)?.first_chunk().copied()
}

fn number(header: &[u8], offset: usize) -> Option<u16> {
    field(header, offset).map(u16::from_be_bytes)
}
