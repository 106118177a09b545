//! Byte-for-byte agreement with the `sphinx-packet` crate, in both directions.

use rand::RngExt;
use sphinx_packet::header::delays::Delay;
use sphinx_packet::packet::builder::SphinxPacketBuilder;
use sphinx_packet::route::{Destination, DestinationAddressBytes, Node, NodeAddressBytes};
use sphinx_packet::version::Version;
use sphinx_packet::{ProcessedPacketData, SphinxPacket};
use x25519_dalek::StaticSecret;

use super::{Mail, build, follow, kernels, mixed_mail, nodes, seeded, unwrap};
use crate::{Geometry, MAX_BATCH, Outcome, ReplayTag, SecretKey, SecureRng};

/// The least, the usual ones, and those that end Lioness's right half at, before and after the
/// edge of a ChaCha20 block, a BLAKE2b block and a vector of ChaCha20 blocks.
const PAYLOAD_SIZES: [usize; 20] = [
    33, 34, 63, 64, 95, 96, 97, 159, 160, 161, 288, 543, 544, 545, 1024, 1055, 1056, 1057, 2065,
    4200,
];

pub(super) fn oracle_build(
    rng: &mut SecureRng,
    geometry: Geometry,
    mail: &Mail,
    version: u16,
) -> Vec<u8> {
    let route: Vec<_> = (mail.path.iter())
        .map(|hop| {
            Node::new(NodeAddressBytes::from_bytes(hop.address), (*hop.key.as_bytes()).into())
        })
        .collect();
    let delays: Vec<_> = mail.path.iter().map(|hop| Delay::new_from_nanos(hop.delay_ns)).collect();
    let destination =
        Destination::new(DestinationAddressBytes::from_bytes(mail.destination), mail.identifier);
    SphinxPacketBuilder::new()
        .with_version(Version::new(version))
        .with_payload_size(geometry.payload_bytes())
        .with_initial_secret(&StaticSecret::from(rng.random::<[u8; 32]>()))
        .build_packet(&mail.message, &route, &destination, &delays)
        .unwrap()
        .to_bytes()
}

/// Unwraps a valid packet in place, as our unwrapper would.
pub(super) fn oracle_unwrap(node: &SecretKey, bytes: &mut [u8]) -> Outcome {
    let packet = SphinxPacket::from_bytes(bytes).unwrap();
    let secret = packet.header.compute_expanded_shared_secret(&StaticSecret::from(*node.expose()));
    let tag = ReplayTag::from_bytes(*secret.replay_tag());
    match packet.process_with_expanded_secret(&secret).unwrap().data {
        ProcessedPacketData::ForwardHop { next_hop_packet, next_hop_address, delay } => {
            bytes.copy_from_slice(&next_hop_packet.to_bytes());
            Outcome::Forward {
                tag,
                address: next_hop_address.to_bytes(),
                delay_ns: delay.to_nanos(),
            }
        }
        ProcessedPacketData::FinalHop { destination, identifier, payload } => {
            bytes[Geometry::DEFAULT.header_bytes()..].copy_from_slice(payload.as_bytes());
            Outcome::Final { tag, destination: destination.as_bytes(), identifier }
        }
    }
}

fn oracle_step(node: &SecretKey, packets: &mut [Vec<u8>]) -> Vec<Outcome> {
    packets.iter_mut().map(|packet| oracle_unwrap(node, packet)).collect()
}

#[test]
fn we_unwrap_what_it_builds() {
    let rng = &mut seeded(1);
    let nodes = nodes(rng, 5);
    for payload_bytes in PAYLOAD_SIZES {
        let geometry = Geometry::new(5, payload_bytes).unwrap();
        let mail = mixed_mail(rng, geometry, &nodes, 10);
        let versions = [259, 260].into_iter().cycle();
        let packets = mail
            .iter()
            .zip(versions)
            .map(|(mail, v)| oracle_build(rng, geometry, mail, v))
            .collect();
        follow(geometry, &nodes, &mail, packets, |node, packets| {
            let arrived = packets.to_vec();
            let expected = oracle_step(node, packets);
            for kernel in kernels() {
                let mut ours = arrived.clone();
                assert_eq!(
                    unwrap(kernel, geometry, node, &mut ours),
                    expected,
                    "{kernel} {geometry:?}"
                );
                assert!(ours == packets, "{kernel} {geometry:?}");
            }
            expected
        });
    }
}

#[test]
fn it_unwraps_what_we_build() {
    let rng = &mut seeded(2);
    let nodes = nodes(rng, 5);
    for payload_bytes in PAYLOAD_SIZES {
        let geometry = Geometry::new(5, payload_bytes).unwrap();
        let mail = mixed_mail(rng, geometry, &nodes, 5);
        for kernel in kernels() {
            follow(geometry, &nodes, &mail, build(kernel, geometry, rng, &mail), oracle_step);
        }
    }
}

#[test]
fn it_unwraps_what_we_build_in_batches_of_every_size() {
    let rng = &mut seeded(3);
    let geometry = Geometry::new(5, 100).unwrap();
    let nodes = nodes(rng, 2);
    for count in (0..=MAX_BATCH + 1).chain([2 * MAX_BATCH + 3]) {
        let mail = mixed_mail(rng, geometry, &nodes, count);
        let seed = rng.random();
        let mut built =
            kernels().into_iter().map(|kernel| build(kernel, geometry, &mut seeded(seed), &mail));
        let packets = built.next().unwrap();
        assert!(built.all(|others| others == packets), "kernels differ on {count} packets");
        follow(geometry, &nodes, &mail, packets, oracle_step);
    }
}
