//! Ethernet, IP and UDP headers. The input is a byte of options, a byte of headroom, and a frame.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use loopmix_os::{MacAddress, VlanTag};
use loopmix_xdp_prog::{Arrival, HeaderTemplate, time_since_arrival};

use crate::input::Input;

const IPV6: u8 = 1;
const TAGGED: u8 = 2;
const PORT: u16 = 7400;

/// An accepted frame holds its datagram, and forwarding it in place leaves no trace of its arrival.
pub fn check(input: &[u8]) -> bool {
    let mut input = Input(input);
    let way = Way(input.byte());
    let headroom = usize::from(input.byte());
    let frame = input.0;
    assert!(time_since_arrival(frame, 0).as_nanos() < 1 << 31, "whatever the stamp says");
    let Some(arrival) = Arrival::parse(frame) else { return false };
    let datagram = &frame[arrival.datagram.clone()];
    let mut udp = Input(&frame[arrival.datagram.start - 8..]);
    let [source_port, _, length] = [(); 3].map(|()| udp.number());
    assert_eq!((source_port, length), (arrival.source.port().into(), 8 + datagram.len()));
    assert_eq!(arrival.source.ip(), arrival.source.ip().to_canonical());
    assert_eq!(Arrival::parse(&frame[..arrival.datagram.end]), Some(arrival.clone()));
    assert_eq!(Arrival::parse(&frame[..arrival.datagram.end - 1]), None);

    let mut buffer = [&vec![0xa5; headroom], frame].concat();
    let place = headroom + arrival.datagram.start..headroom + arrival.datagram.end;
    let fits = place.start >= way.header_bytes()
        && HeaderTemplate::mtu_for(way.ip(), place.len()) <= u16::MAX.into();
    let wire = way.template().wrap(&mut buffer, place, PORT, PORT);
    assert_eq!(wire.is_some(), fits);
    if let Some(wire) = wire {
        let sent = &buffer[wire];
        assert_eq!(sent, way.frame(datagram));
        let again = Arrival::parse(sent).expect("we read what we write");
        assert_eq!((again.source, &sent[again.datagram]), ((way.ip(), PORT).into(), datagram));
        check_sums(sent, way);
    }
    true
}

fn check_sums(frame: &[u8], way: Way) {
    let (ip, segment) = frame[way.link_bytes()..].split_at(way.ip_bytes());
    let addresses = if way.ip().is_ipv4() { &ip[12..] } else { &ip[8..] };
    assert!(way.ip().is_ipv6() || sums_to_zero(ip), "the IP checksum");
    assert!(sums_to_zero(&[addresses, &[0, 17], &segment[4..6], segment].concat()), "UDP's");
    assert_ne!(segment[6..8], [0, 0], "a checksum of zero means none");
}

/// In ones' complement, which is arithmetic modulo 65,535.
fn sums_to_zero(bytes: &[u8]) -> bool {
    bytes.chunks(2).map(|word| Input(word).number()).sum::<usize>() % 0xffff == 0
}

/// How a frame leaves.
#[derive(Clone, Copy)]
struct Way(u8);

impl Way {
    fn ip(self) -> IpAddr {
        match self.0 & IPV6 {
            0 => Ipv4Addr::new(192, 0, 2, 1).into(),
            _ => Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1).into(),
        }
    }

    fn vlan(self) -> Option<VlanTag> {
        (self.0 & TAGGED != 0).then_some(VlanTag { protocol: 0x8100, id: 7 })
    }

    fn link_bytes(self) -> usize {
        if self.vlan().is_some() { 18 } else { 14 }
    }

    fn ip_bytes(self) -> usize {
        if self.ip().is_ipv4() { 20 } else { 40 }
    }

    fn header_bytes(self) -> usize {
        self.link_bytes() + self.ip_bytes() + 8
    }

    fn template(self) -> HeaderTemplate {
        let end = (MacAddress([2; 6]), self.ip());
        HeaderTemplate::new(end, end, self.vlan()).expect("both ends are of one family")
    }

    /// Wraps `datagram` in a clean buffer.
    fn frame(self, datagram: &[u8]) -> Vec<u8> {
        let mut frame = [&vec![0; self.header_bytes()], datagram].concat();
        let place = self.header_bytes()..frame.len();
        self.template().wrap(&mut frame, place, PORT, PORT).expect("there is room");
        frame
    }
}

/// Each kind of frame, leaving as each kind.
pub fn seeds() -> Vec<Vec<u8>> {
    let seed = |ways: u8| [&[ways % 4, 24][..], &Way(ways / 4).frame(b"hello")].concat();
    (0..16).map(seed).collect()
}
