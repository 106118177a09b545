//! Our builder against our unwrapper, where the oracle cannot go, and what building refuses.

use std::collections::HashSet;

use curve25519_dalek::MontgomeryPoint;
use curve25519_dalek::constants::EIGHT_TORSION;

use super::{
    Mail, build, build_as, builder, follow, hop_keys, kernels, low_order_points, mixed_mail, nodes,
    seeded, slices, unwrap, unwrap_as, unwrapper,
};
use crate::{
    BuildError, Builder, Format, Geometry, GeometryError, Kernel, Letter, MAX_BATCH, Outcome,
    PublicKey,
};

#[test]
fn longer_headers_carry_paths_of_every_length() {
    let rng = &mut seeded(40);
    let kernels = kernels();
    for hops in 6..=12 {
        let geometry = Geometry::new(hops, 37 * hops).unwrap();
        let nodes = nodes(rng, hops);
        let mail = mixed_mail(rng, geometry, &nodes, hops);
        // Each kernel unwraps what another built.
        for (&builder, &unwrapper) in kernels.iter().zip(kernels.iter().cycle().skip(1)) {
            let packets = build(builder, geometry, rng, &mail);
            follow(geometry, &nodes, &mail, packets, |node, packets| {
                unwrap(unwrapper, geometry, node, packets)
            });
        }
    }
}

#[test]
fn in_sphinx_a_key_with_a_low_order_part_still_works() {
    let rng = &mut seeded(41);
    let geometry = Geometry::DEFAULT;
    let nodes = nodes(rng, 5);
    let mut mail = [Mail::random(rng, geometry, &nodes)];
    for hop in &mut mail[0].path {
        let point = MontgomeryPoint(*hop.key.as_bytes()).to_edwards(0).unwrap();
        hop.key = PublicKey::from_bytes((point + EIGHT_TORSION[1]).to_montgomery().0);
    }
    for kernel in kernels() {
        let packets = build(kernel, geometry, rng, &mail);
        follow(geometry, &nodes, &mail, packets, |node, packets| {
            unwrap(kernel, geometry, node, packets)
        });
    }
}

#[test]
fn the_last_hop_sees_random_padding() {
    let rng = &mut seeded(42);
    let geometry = Geometry::DEFAULT;
    let kernel = Kernel::portable();
    let nodes = nodes(rng, 5);
    for &format in Format::ALL {
        let mut mail = mixed_mail(rng, geometry, &nodes, 20);
        mail.iter_mut().for_each(|mail| mail.fit(format));
        let mut words = HashSet::new();
        let packets = build_as(format, kernel, geometry, rng, &mail);
        follow(geometry, &nodes, &mail, packets, |node, packets| {
            let outcomes = unwrap_as(format, kernel, geometry, node, packets);
            let arrived = packets.iter().zip(&outcomes);
            for (packet, _) in
                arrived.filter(|(_, outcome)| matches!(outcome, Outcome::Final { .. }))
            {
                let mut stream = [[0; 16]; 19];
                kernel.primitives().header_streams(
                    &[&hop_keys(format, node, packet)],
                    19,
                    &mut stream,
                );
                let routing = stream.as_flattened_mut();
                crate::sphinx::xor_into(routing, &packet[geometry.routing()]);
                assert_eq!(routing[0], 2);
                words.extend(routing[52..300].as_chunks::<8>().0.iter().copied());
            }
            outcomes
        });
        assert_eq!(words.len(), mail.len() * (300 - 52) / 8, "some {format} padding repeats");
    }
}

#[test]
fn building_and_unwrapping_allocate_nothing_and_keep_no_keys() {
    let rng = &mut seeded(43);
    let geometry = Geometry::DEFAULT;
    let nodes = nodes(rng, 3);
    let mut mail = mixed_mail(rng, geometry, &nodes, MAX_BATCH + 5);
    mail.iter_mut().for_each(|mail| mail.fit(Format::Kem));
    let letters: Vec<_> = mail.iter().map(Mail::letter).collect();
    for &format in Format::ALL {
        for kernel in kernels() {
            let mut builder = builder(kernel, geometry, format);
            let mut unwrapper = unwrapper(kernel, geometry, format);
            let mut packets = vec![vec![0; geometry.packet_bytes()]; mail.len()];
            let mut packets = slices(&mut packets);
            let mut outcomes = vec![Outcome::default(); mail.len()];
            let allocations = allocation_counter::measure(|| {
                builder.build(rng, &letters, &mut packets).unwrap();
                packets[3][40] ^= 1;
                unwrapper.unwrap(&nodes[0], &mut packets, &mut outcomes);
            });
            assert_eq!(allocations.count_total, 0, "{kernel} {format}");
            assert!(builder.is_wiped() && unwrapper.is_wiped(), "{kernel} {format}");
            let rejected =
                outcomes.iter().filter(|outcome| matches!(outcome, Outcome::Rejected(_)));
            assert_eq!(rejected.count(), 1);
        }
    }
}

#[test]
fn letters_that_do_not_fit_are_errors() {
    let rng = &mut seeded(44);
    let geometry = Geometry::DEFAULT;
    let nodes = nodes(rng, 6);
    let mail = Mail::random(rng, geometry, &nodes);
    let good = Letter { path: &mail.path[..5], ..mail.letter() };
    let mut attempt = |second: Letter, sizes: &[usize]| {
        let mut packets: Vec<_> = sizes.iter().map(|&size| vec![0; size]).collect();
        Builder::new(Kernel::best(), geometry).build(
            rng,
            &[good, second],
            &mut slices(&mut packets),
        )
    };
    let letter = 1;
    assert_eq!(attempt(good, &[1372]), Err(BuildError::Count { letters: 2, packets: 1 }));
    let too_long = BuildError::PacketSize { letter, bytes: 1373, expected: 1372 };
    assert_eq!(attempt(good, &[1372, 1373]), Err(too_long));
    for hops in [0, 6] {
        let result = attempt(Letter { path: &mail.path[..hops], ..good }, &[1372; 2]);
        assert_eq!(result, Err(BuildError::PathLength { letter, hops, max: 5 }));
    }
    let result = attempt(Letter { message: &[0; 1008], ..good }, &[1372; 2]);
    assert_eq!(result, Err(BuildError::MessageSize { letter, bytes: 1008, max: 1007 }));
}

#[test]
fn a_weak_key_is_an_error_that_names_its_place() {
    let rng = &mut seeded(45);
    let geometry = Geometry::DEFAULT;
    let nodes = nodes(rng, 3);
    let mut mail = mixed_mail(rng, geometry, &nodes[..1], MAX_BATCH + 2);
    mail.push(Mail::random(rng, geometry, &nodes));
    mail[MAX_BATCH + 2].path[1].key = PublicKey::from_bytes(low_order_points()[2]);
    let letters: Vec<_> = mail.iter().map(Mail::letter).collect();
    let mut packets = vec![vec![0; geometry.packet_bytes()]; mail.len()];
    for kernel in kernels() {
        let result = Builder::new(kernel, geometry).build(rng, &letters, &mut slices(&mut packets));
        assert_eq!(result, Err(BuildError::WeakKey { letter: MAX_BATCH + 2, hop: 1 }), "{kernel}");
    }
}

#[test]
fn geometries_have_limits() {
    assert_eq!(Geometry::new(5, 1024), Ok(Geometry::DEFAULT));
    assert_eq!(Geometry::new(5, 2065).unwrap().packet_bytes(), 2413);
    for hops in [0, 4, 13, usize::MAX] {
        assert_eq!(Geometry::new(hops, 1024), Err(GeometryError::Hops(hops)));
    }
    for bytes in [0, 32, usize::MAX] {
        assert_eq!(Geometry::new(5, bytes), Err(GeometryError::PayloadBytes(bytes)));
    }
}

#[test]
fn every_stage_is_timed() {
    let stages = crate::stages::time_stages(Kernel::best(), Geometry::DEFAULT, Format::Kem, 2);
    let is_timed = |nanos: f64| nanos.is_finite() && nanos > 0.0;
    assert!(stages.iter().all(|stage| is_timed(stage.ns_per_packet)), "{stages:?}");
    let names: Vec<_> = stages.iter().map(|stage| stage.name).collect();
    assert_eq!(
        names,
        ["curve", "key_expansion", "mac", "header", "payload", "link_seal", "link_open"]
    );
}
