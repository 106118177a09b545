//! The `kem` format: vectors from a separate implementation, round trips, and its own limits.

use std::collections::HashSet;

use curve25519_dalek::MontgomeryPoint;
use curve25519_dalek::constants::EIGHT_TORSION;
use rand::RngExt;
use serde_json::{Value, json};

use super::bad_packets::spoil;
use super::{
    Mail, all_kernels, build_as, builder, follow, from_hex, kernels, mixed_mail, nodes, seeded,
    slices, unwrap_as,
};
use crate::sphinx::format::ALPHA;
use crate::sphinx::instruction::field;
use crate::{BuildError, Format, Geometry, Kernel, MAX_BATCH, Outcome, Rejection, SecretKey};

/// A node's secret, then on each line a packet and what must come of it.
const VECTORS: &str = include_str!("kem-vectors.jsonl");

fn describe(outcome: Outcome, packet: &[u8]) -> Value {
    match outcome {
        Outcome::Forward { tag, address, delay_ns } => json!({
            "result": "forward",
            "replay_tag": hex::encode(tag.as_bytes()),
            "address": hex::encode(address),
            "delay_ns": delay_ns,
            "packet": hex::encode(packet),
        }),
        Outcome::Final { tag, destination, identifier } => json!({
            "result": "final",
            "replay_tag": hex::encode(tag.as_bytes()),
            "destination": hex::encode(destination),
            "identifier": hex::encode(identifier),
            "payload": hex::encode(&packet[Geometry::DEFAULT.header_bytes()..]),
        }),
        Outcome::Rejected(_) => json!({ "result": "rejected" }),
    }
}

#[test]
fn the_vectors_pass_on_every_kernel() {
    let mut lines = VECTORS.lines();
    let node = SecretKey::from_bytes(from_hex(lines.next().unwrap()));
    let vectors: Vec<Value> = lines.map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(vectors.len(), 12);
    let packet = |vector: &Value| hex::decode(vector["packet"].as_str().unwrap()).unwrap();
    let geometry = Geometry::new(5, 64).unwrap();
    for kernel in all_kernels() {
        let mut packets: Vec<_> = vectors.iter().map(packet).collect();
        let outcomes = unwrap_as(Format::Kem, kernel, geometry, &node, &mut packets);
        for ((vector, outcome), packet) in vectors.iter().zip(outcomes).zip(&packets) {
            assert_eq!(describe(outcome, packet), vector["want"], "{kernel} {}", vector["kind"]);
            let rejection = match vector["kind"].as_str().unwrap() {
                "mac" | "re-encoded" => Rejection::Mac,
                "low order" => Rejection::LowOrderPoint,
                "flag" => Rejection::Flag,
                _ => continue,
            };
            assert_eq!(outcome, Outcome::Rejected(rejection), "{kernel}");
        }
    }
}

#[test]
fn paths_of_1_to_12_hops_arrive_among_bad_packets() {
    let rng = &mut seeded(50);
    let kernels = kernels();
    for hops in 5..=12 {
        let geometry = Geometry::new(hops, rng.random_range(33..600)).unwrap();
        let nodes = nodes(rng, hops);
        let count = if hops == 5 { MAX_BATCH + 3 } else { hops };
        let mut mail = mixed_mail(rng, geometry, &nodes, count);
        mail.iter_mut().for_each(|mail| mail.fit(Format::Kem));
        // Each kernel unwraps what another built.
        for (&builder, &unwrapper) in kernels.iter().zip(kernels.iter().cycle().skip(1)) {
            let packets = build_as(Format::Kem, builder, geometry, rng, &mail);
            follow(geometry, &nodes, &mail, packets, |node, packets| {
                unwrap_among_bad(unwrapper, geometry, node, packets, rng.random())
            });
        }
    }
}

/// Puts spoilt copies between the `packets`, and checks that each is rejected and left as it was.
fn unwrap_among_bad(
    kernel: Kernel,
    geometry: Geometry,
    node: &SecretKey,
    packets: &mut [Vec<u8>],
    seed: u8,
) -> Vec<Outcome> {
    let rng = &mut seeded(seed);
    let mut arrived = Vec::new();
    let mut rejections = Vec::new();
    for packet in &*packets {
        if rng.random_bool(0.4) {
            let mut bad = packet.clone();
            rejections.push(Some(spoil(rng, (Format::Kem, geometry), node, &mut bad)));
            arrived.push(bad);
        }
        rejections.push(None);
        arrived.push(packet.clone());
    }
    let mut batch = arrived.clone();
    let outcomes = unwrap_as(Format::Kem, kernel, geometry, node, &mut batch);
    let mut good = Vec::new();
    for (at, rejection) in rejections.into_iter().enumerate() {
        if let Some(rejection) = rejection {
            assert_eq!(outcomes[at], Outcome::Rejected(rejection), "{kernel}");
            assert!(batch[at] == arrived[at], "{kernel} changed a rejected packet");
        } else {
            packets[good.len()].clone_from(&batch[at]);
            good.push(outcomes[at]);
        }
    }
    good
}

fn one_packet(format: Format, seed: u8) -> (Vec<SecretKey>, Mail, Vec<u8>) {
    let rng = &mut seeded(seed);
    let nodes = nodes(rng, 5);
    let mut mail = [Mail::random(rng, Geometry::DEFAULT, &nodes)];
    mail[0].fit(format);
    let packet = build_as(format, Kernel::best(), Geometry::DEFAULT, rng, &mail).remove(0);
    let [mail] = mail;
    (nodes, mail, packet)
}

fn unwrap_one(format: Format, node: &SecretKey, packet: &mut Vec<u8>) -> Outcome {
    unwrap_as(format, Kernel::best(), Geometry::DEFAULT, node, std::slice::from_mut(packet))[0]
}

#[test]
fn no_two_hops_see_the_same_alpha_even_at_one_node() {
    let rng = &mut seeded(51);
    let node = nodes(rng, 1).remove(0);
    let nodes = vec![node; 5];
    let mut mail = Vec::from_iter((0..9).map(|_| Mail::random(rng, Geometry::DEFAULT, &nodes)));
    mail.iter_mut().for_each(|mail| mail.fit(Format::Kem));
    let packets = build_as(Format::Kem, Kernel::best(), Geometry::DEFAULT, rng, &mail);
    let mut alphas = HashSet::<[u8; 32]>::new();
    follow(Geometry::DEFAULT, &nodes, &mail, packets, |node, packets| {
        alphas.extend(packets.iter().map(|packet| field::<32>(packet, ALPHA)));
        unwrap_as(Format::Kem, Kernel::best(), Geometry::DEFAULT, node, packets)
    });
    assert_eq!(alphas.len(), 9 * 5);
}

#[test]
fn every_other_encoding_of_alpha_fails_the_mac() {
    let (nodes, _, packet) = one_packet(Format::Kem, 52);
    let alpha = MontgomeryPoint(field(&packet, ALPHA)).to_edwards(0).unwrap();
    let mut accepted = 0;
    for low_order in EIGHT_TORSION {
        for top_bit in [0, 0x80] {
            let mut copy = packet.clone();
            copy[ALPHA].copy_from_slice(&(alpha + low_order).to_montgomery().0);
            copy[ALPHA.end - 1] |= top_bit;
            match unwrap_one(Format::Kem, &nodes[0], &mut copy) {
                Outcome::Rejected(rejection) => assert_eq!(rejection, Rejection::Mac),
                _ => accepted += 1,
            }
        }
    }
    assert_eq!(accepted, 1);
}

#[test]
fn a_packet_of_the_other_format_fails_the_mac() {
    for (built, read) in [(Format::Kem, Format::Sphinx), (Format::Sphinx, Format::Kem)] {
        let (nodes, _, mut packet) = one_packet(built, 53);
        assert_eq!(unwrap_one(read, &nodes[0], &mut packet), Outcome::Rejected(Rejection::Mac));
    }
}

#[test]
fn addresses_are_shortened_and_delays_rounded_up_to_their_limit() {
    let (nodes, mut mail, mut packet) = one_packet(Format::Kem, 54);
    let mut builder = builder(Kernel::best(), Geometry::DEFAULT, Format::Kem);
    let max_ns = u64::from(u32::MAX) * 1000;
    mail.path[1].address = [7; 32];
    // The last hop is told no delay, so its own does not count.
    mail.path[4].delay_ns = u64::MAX;
    for (asked, told) in [(0, 0), (1, 1000), (1000, 1000), (1001, 2000), (max_ns, max_ns)] {
        mail.path[0].delay_ns = asked;
        builder.build(&mut seeded(1), &[mail.letter()], &mut [&mut packet]).unwrap();
        let Outcome::Forward { address, delay_ns, .. } =
            unwrap_one(Format::Kem, &nodes[0], &mut packet)
        else {
            panic!("it has five hops")
        };
        assert_eq!((&address[..8], &address[8..], delay_ns), (&[7; 8][..], &[0; 24][..], told));
    }
    mail.path[3].delay_ns = max_ns + 1;
    let built = builder.build(&mut seeded(1), &[mail.letter()], &mut slices(&mut [packet]));
    assert_eq!(built, Err(BuildError::Delay { letter: 0, hop: 3, max_ns }));
}

#[test]
fn names_parse_or_say_which_there_are() {
    for &format in Format::ALL {
        assert_eq!(format.to_string().parse(), Ok(format));
    }
    assert!("KEM ".parse::<Format>().unwrap_err().to_string().contains("sphinx or kem"));
}
