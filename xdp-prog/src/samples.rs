//! Frames for tests, built by an independent library.

use std::net::{IpAddr, SocketAddr};

use etherparse::PacketBuilder;
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

pub(crate) const SOURCE_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
pub(crate) const DESTINATION_MAC: [u8; 6] = [2, 0, 0, 0, 0, 2];

pub(crate) fn rng(seed: u64) -> Xoshiro256PlusPlus {
    Xoshiro256PlusPlus::seed_from_u64(seed)
}

pub(crate) fn random_address(rng: &mut impl RngExt, ipv4: bool) -> SocketAddr {
    let ip: IpAddr =
        if ipv4 { rng.random::<[u8; 4]>().into() } else { rng.random::<[u8; 16]>().into() };
    SocketAddr::new(ip, rng.random())
}

pub(crate) fn frame(
    from: SocketAddr,
    to: SocketAddr,
    vlan: Option<u16>,
    payload: &[u8],
) -> Vec<u8> {
    let link = PacketBuilder::ethernet2(SOURCE_MAC, DESTINATION_MAC);
    let network = match (from.ip(), to.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => link.ipv4(from.octets(), to.octets(), 64),
        (IpAddr::V6(from), IpAddr::V6(to)) => link.ipv6(from.octets(), to.octets(), 64),
        _ => panic!("one frame has one family"),
    };
    let mut frame = Vec::new();
    network.udp(from.port(), to.port()).write(&mut frame, payload).unwrap();
    if let Some(id) = vlan {
        frame.splice(12..12, [0x81, 0x00].into_iter().chain(id.to_be_bytes()));
    }
    frame
}

/// Leaves the frame whole, or spoils it in one of the ways that a parser has to notice.
pub(crate) fn maybe_spoil(rng: &mut impl RngExt, frame: &mut Vec<u8>) {
    let place = rng.random_range(12..frame.len().min(70));
    match rng.random_range(0..8) {
        0..3 => frame[place] ^= 1 << rng.random_range(0..8),
        3 => frame.truncate(place.max(14)),
        4 => frame.extend([0; 5]),
        5 => _ = frame.splice(12..12, [0x88, 0xa8, 0, 9]),
        _ => {}
    }
}
