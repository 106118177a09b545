//! Invalid and unusual packets, alone and among valid ones.

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::oracle::{oracle_build, oracle_unwrap};
use super::{
    Mail, authenticate, build, kernels, low_order_points, mixed_mail, nodes, seeded, slices, unwrap,
};
use crate::sphinx::format::{ALPHA, MAC};
use crate::{
    Format, Geometry, Kernel, MAX_BATCH, Outcome, Rejection, SecretKey, SecureRng, Unwrapper,
    open_payload,
};

/// Damages a valid packet in one of the ways there are.
pub(super) fn spoil(
    rng: &mut SecureRng,
    (format, geometry): (Format, Geometry),
    node: &SecretKey,
    packet: &mut Vec<u8>,
) -> Rejection {
    let routing = geometry.routing();
    let authenticate = |packet: &mut [u8]| authenticate(format, geometry, node, packet);
    // Only Sphinx has a version.
    let ways = if format == Format::Sphinx { 5 } else { 4 };
    match rng.random_range(0..ways) {
        0 => {
            let lengths = [0, 31, routing.end, packet.len() - 1, packet.len() + 1];
            packet.resize(*lengths.choose(rng).unwrap(), 0);
            Rejection::Size
        }
        1 => {
            // Anyone can make this MAC, since the shared secret is zero.
            packet[ALPHA].copy_from_slice(low_order_points().choose(rng).unwrap());
            authenticate(packet);
            Rejection::LowOrderPoint
        }
        2 => {
            let part = [0..31, MAC, routing].choose(rng).unwrap().clone();
            packet[rng.random_range(part)] ^= 1 << rng.random_range(0..8);
            Rejection::Mac
        }
        3 => {
            packet[routing.start] ^= [1, 2, 4, 0x80].choose(rng).unwrap();
            authenticate(packet);
            Rejection::Flag
        }
        _ => {
            packet[routing.start + rng.random_range(1..4)] ^= 1 << rng.random_range(0..8);
            authenticate(packet);
            Rejection::Version
        }
    }
}

#[test]
fn batches_of_every_size_with_bad_packets_mixed_in() {
    let rng = &mut seeded(30);
    let geometry = Geometry::new(5, 200).unwrap();
    let nodes = nodes(rng, 5);
    let mail = mixed_mail(rng, geometry, &nodes, 40);
    let valid: Vec<_> = (mail.iter().zip([259, 260].into_iter().cycle()))
        .map(|(mail, version)| {
            let before = oracle_build(rng, geometry, mail, version);
            let mut after = before.clone();
            (before, oracle_unwrap(&nodes[0], &mut after), after)
        })
        .collect();

    // Each unwrapper lives on, so that anything left from one batch would show in the next.
    let mut unwrappers: Vec<_> =
        kernels().into_iter().map(|kernel| Unwrapper::new(kernel, geometry)).collect();
    for count in (0..=MAX_BATCH + 1).chain([3 * MAX_BATCH + 7]) {
        for bad_share in [0.0, if count % 8 == 1 { 1.0 } else { 0.3 }] {
            let mut arrived = vec![];
            let mut expected = vec![];
            let mut leaving = vec![];
            for _ in 0..count {
                let (mut before, mut outcome, mut after) = valid.choose(rng).unwrap().clone();
                if rng.random_bool(bad_share) {
                    outcome = Outcome::Rejected(spoil(
                        rng,
                        (Format::Sphinx, geometry),
                        &nodes[0],
                        &mut before,
                    ));
                    after = before.clone();
                }
                arrived.push(before);
                expected.push(outcome);
                leaving.push(after);
            }
            for unwrapper in &mut unwrappers {
                let mut packets = arrived.clone();
                let mut outcomes = vec![valid[0].1; count];
                unwrapper.unwrap(&nodes[0], &mut slices(&mut packets), &mut outcomes);
                assert_eq!(outcomes, expected, "{unwrapper:?}");
                assert!(packets == leaving, "{unwrapper:?}, {count} packets");
            }
        }
    }
}

#[test]
fn older_and_newer_versions_are_rejected() {
    let rng = &mut seeded(31);
    let geometry = Geometry::DEFAULT;
    let nodes = nodes(rng, 2);
    for mail in mixed_mail(rng, geometry, &nodes, 2) {
        let mut packets =
            [1, 257, 258, 261].map(|version| oracle_build(rng, geometry, &mail, version));
        let outcomes = unwrap(Kernel::best(), geometry, &nodes[0], &mut packets);
        assert_eq!(outcomes, [Outcome::Rejected(Rejection::Version); 4]);
    }
}

#[test]
fn every_encoding_of_alpha_gives_one_tag_and_one_next_packet() {
    let rng = &mut seeded(32);
    let geometry = Geometry::DEFAULT;
    let nodes = nodes(rng, 2);
    let mail = Mail::random(rng, geometry, &nodes);
    let mut packet = oracle_build(rng, geometry, &mail, 260);

    // Only points below 19 have a second residue, so move the packet to the base point, 9.
    let recrypt = |packet: &mut [u8]| {
        let mut stream = [[0; 16]; 19];
        Kernel::portable().primitives().header_streams(
            &[&authenticate(Format::Sphinx, geometry, &nodes[0], packet)],
            19,
            &mut stream,
        );
        crate::sphinx::xor_into(&mut packet[geometry.routing()], stream.as_flattened());
        authenticate(Format::Sphinx, geometry, &nodes[0], packet);
    };
    recrypt(&mut packet);
    let nine = curve25519_dalek::constants::X25519_BASEPOINT;
    packet[ALPHA].copy_from_slice(&nine.0);
    recrypt(&mut packet);

    let mut alphas = vec![super::from_hex(&format!("f6{}7f", "ff".repeat(30)))];
    // Clamping also hides any point of low order that is added to alpha.
    let on_curve = nine.to_edwards(0).unwrap();
    let torsion = curve25519_dalek::constants::EIGHT_TORSION;
    alphas.extend(torsion.map(|low_order| (on_curve + low_order).to_montgomery().0));
    let copies: Vec<_> = (alphas.iter().flat_map(|alpha| [(alpha, 0), (alpha, 0x80)]))
        .map(|(alpha, top_bit)| [&alpha[..31], &[alpha[31] | top_bit], &packet[32..]].concat())
        .collect();

    let expected = oracle_unwrap(&nodes[0], &mut packet);
    assert!(matches!(expected, Outcome::Forward { .. }));
    for kernel in kernels() {
        let mut copies = copies.clone();
        assert_eq!(unwrap(kernel, geometry, &nodes[0], &mut copies), [expected; 18], "{kernel}");
        assert!(copies.iter().all(|copy| *copy == packet), "{kernel}");
    }
}

#[test]
fn an_altered_payload_does_not_open() {
    let rng = &mut seeded(33);
    let geometry = Geometry::DEFAULT;
    let nodes = nodes(rng, 1);
    let mail = mixed_mail(rng, geometry, &nodes, 3);
    let mut packets = build(Kernel::best(), geometry, rng, &mail);
    for (packet, at) in packets.iter_mut().zip([0, 32, 1023]) {
        packet[geometry.header_bytes() + at] ^= 1;
    }
    let outcomes = unwrap(Kernel::best(), geometry, &nodes[0], &mut packets);
    assert!(outcomes.iter().all(|outcome| matches!(outcome, Outcome::Final { .. })));
    assert!(
        packets.iter().all(|packet| open_payload(&packet[geometry.header_bytes()..]).is_none())
    );
}

#[test]
fn only_well_padded_payloads_open() {
    let open = |tail: &[u8]| open_payload(&[&[0; 16], tail].concat()).map(<[u8]>::to_vec);
    assert_eq!(open(&[1]), Some(vec![]));
    assert_eq!(open(&[1, 0, 1, 0, 0]), Some(vec![1, 0]));
    for tail in [&[][..], &[0, 0], &[1, 2], &[1, 0, 2, 0]] {
        assert_eq!(open(tail), None);
    }
    assert_eq!(open_payload(&[0; 3]), None);
    assert_eq!(open_payload(&[1; 40]), None);
}

#[test]
fn a_packet_without_room_for_its_outcome_is_left_alone() {
    let rng = &mut seeded(34);
    let geometry = Geometry::DEFAULT;
    let nodes = nodes(rng, 1);
    let mail = mixed_mail(rng, geometry, &nodes, 2);
    let built = build(Kernel::best(), geometry, rng, &mail);
    let mut packets = built.clone();
    let mut outcomes = [Outcome::default()];
    Unwrapper::new(Kernel::best(), geometry).unwrap(
        &nodes[0],
        &mut slices(&mut packets),
        &mut outcomes,
    );
    mail[0].assert_arrived(0, outcomes[0], &packets[0][geometry.header_bytes()..]);
    assert_eq!(packets[1], built[1]);
}
