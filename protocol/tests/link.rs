//! Sealed datagrams.

use std::collections::HashSet;

use loopmix_crypto::{Geometry, LinkKey, LinkSecret, SecretKey, SecureRng};
use loopmix_protocol::link::{self, Fraction, Header, Kind, Label, Link, LinkFormat, SenderId};
use loopmix_protocol::{Epoch, NodeId};

const A: NodeId = NodeId([0xa1; 32]);
const B: NodeId = NodeId([0xb2; 32]);

/// The key as the end with secret `ours` derives it.
fn key(ours: u8, epoch: u32, from: &NodeId, to: &NodeId) -> LinkKey {
    let secret = |byte| SecretKey::from_bytes([byte; 32]);
    let shared = LinkSecret::agree(&secret(ours), &secret(3 - ours).public()).expect("a sound key");
    link::node_key(&shared, Epoch(epoch), from, to)
}

fn header(format: LinkFormat, link: Link) -> Header {
    Header { format, link, epoch: Epoch(9), sender: SenderId::of(&A) }
}

fn sealed_as(header: Header, label: Label, rng: &mut SecureRng) -> Vec<u8> {
    let mut datagram = vec![0; link::OVERHEAD + 5];
    link::body(&mut datagram).copy_from_slice(b"hello");
    header.seal(label, &key(1, 9, &A, &B), rng, &mut datagram);
    datagram
}

fn sealed(rng: &mut SecureRng) -> Vec<u8> {
    sealed_as(header(LinkFormat::V2, Link::Node), Label::new(Kind::Node, Epoch(8)), rng)
}

#[test]
fn the_far_end_opens_each_layout() {
    let from_client = Label {
        first_delay: Fraction(7),
        sent: Fraction(0xfffe),
        ..Label::new(Kind::UserPacket, Epoch(10))
    };
    let layouts = [
        (
            header(LinkFormat::V1, Link::Node),
            Label::new(Kind::Node, Epoch(9)),
            &[1, 1, 0, 0, 0, 9, 0xa1][..],
        ),
        (
            header(LinkFormat::V1, Link::Client),
            Label::new(Kind::Pull, Epoch(9)),
            &[1, 3, 0, 0, 0, 9, 0xa1],
        ),
        (header(LinkFormat::V2, Link::Node), Label::new(Kind::Node, Epoch(8)), &[2, 9, 0xa1]),
        (header(LinkFormat::V2, Link::Client), from_client, &[0x82, 9, 0xa1]),
    ];
    for (header, label, start) in layouts {
        let mut datagram = sealed_as(header, label, &mut SecureRng::from_seed([1; 32]));
        assert!(datagram.starts_with(start));
        assert_eq!(Header::parse(&datagram, Epoch(100)), Some(header));
        assert_eq!(link::open(&key(2, 9, &A, &B), &mut datagram).unwrap(), b"hello");
        assert_eq!(header.label(&datagram), Some(label));
    }
}

#[test]
fn an_epochs_lowest_byte_is_read_across_a_carry() {
    for (epoch, near) in [(0x1ff, 0x200), (0x200, 0x1ff), (0x200, 0x1c0)] {
        let header = Header { epoch: Epoch(epoch), ..header(LinkFormat::V2, Link::Node) };
        let datagram =
            sealed_as(header, Label::new(Kind::Node, Epoch(near)), &mut SecureRng::new());
        assert_eq!(Header::parse(&datagram, Epoch(near)), Some(header));
    }
}

#[test]
fn a_key_serves_one_direction_in_one_epoch() {
    let datagram = sealed(&mut SecureRng::from_seed([2; 32]));
    assert!(link::open(&key(2, 9, &B, &A), &mut datagram.clone()).is_err());
    assert!(link::open(&key(2, 10, &A, &B), &mut datagram.clone()).is_err());
}

#[test]
fn every_byte_is_authenticated() {
    let datagram = sealed(&mut SecureRng::from_seed([3; 32]));
    let key = key(2, 9, &A, &B);
    for index in 0..datagram.len() {
        let mut changed = datagram.clone();
        changed[index] ^= 0x80;
        assert!(link::open(&key, &mut changed).is_err(), "byte {index}");
        assert!(link::open(&key, &mut datagram.clone()[..index]).is_err(), "length {index}");
    }
}

#[test]
fn nonces_share_no_prefix_that_could_mark_a_core() {
    let mut rng = SecureRng::from_seed([4; 32]);
    let halves = |datagram: Vec<u8>| [datagram[10..16].to_vec(), datagram[16..22].to_vec()];
    let seen: HashSet<_> = (0..100).flat_map(|_| halves(sealed(&mut rng))).collect();
    assert_eq!(seen.len(), 200);
}

#[test]
fn the_default_datagram_fits_a_1500_byte_mtu_over_ipv6() {
    assert!(link::datagram_bytes(Geometry::DEFAULT) + 40 + 8 <= 1500);
}
