//! The pipeline on a virtual clock.

use std::time::Duration;

use loopmix_crypto::{Format, Kernel, Outcome, open_payload};
use loopmix_protocol::{Destination, link};
use loopmix_testkit::skip;

use super::{BATCH, PipelineConfig};
use crate::dataplane::drop_reason::DropReason;
use crate::dataplane::snapshot::Mode;
use crate::dataplane::test_network::{EPOCH, MAIL, MS, Net, NoUsers, PacketSpec, PipelineHarness};

/// The node under test unless a test says otherwise: the first mix of layer 1.
const MIX: usize = 2;
const PROVIDER: usize = 0;

/// What `MIX` should forward to node 4 after `delay`.
fn good(net: &mut Net, delay: Duration) -> Vec<u8> {
    net.datagram(PROVIDER, PacketSpec::along(&[MIX, 4], delay))
}

#[test]
fn a_packet_crosses_every_layer_in_its_own_frames_and_is_delivered() {
    let mut net = Net::new(EPOCH);
    let path = [2, 5, 6, 1];
    let mut datagram = net.datagram(PROVIDER, PacketSpec::along(&path, MS));
    for hop in path.windows(2) {
        let mut harness = PipelineHarness::new(&[net.live(hop[0], 100)], 64);
        harness.take_in(&[datagram.clone()]);
        let [(peer, sent)] = harness.advance(2 * MS).try_into().unwrap();
        assert_eq!((peer, sent.len()), (net.address(hop[1]), datagram.len()));
        datagram = sent;
    }
    let payload = net.peel(6, 1, &mut datagram.clone());
    assert_eq!(open_payload(&payload[net.geometry().header_bytes()..]), Some(MAIL));

    let mut provider = PipelineHarness::new(&[net.live(1, 100)], 64);
    provider.last_hop = Some(NoUsers);
    provider.take_in(&[datagram]);
    assert_eq!(provider.counters.delivered.get(), 1);
}

#[test]
fn nothing_leaves_early_and_nothing_more_than_a_tick_late() {
    let mut net = Net::new(EPOCH);
    let mut harness = PipelineHarness::new(&[net.live(MIX, 100)], 64);
    for nanos in [1, 8191, 8192, 8193, 1_000_001, 999_999_999] {
        let delay = Duration::from_nanos(nanos);
        harness.take_in(&[good(&mut net, delay)]);
        assert_eq!(harness.advance(delay - Duration::from_nanos(1)), []);
        assert_eq!(harness.advance(Duration::from_nanos(8192)).len(), 1, "{delay:?}");
    }
}

#[test]
fn packets_due_together_leave_in_another_order() {
    let mut net = Net::new(EPOCH);
    let mut harness = PipelineHarness::new(&[net.live(MIX, 100)], 64);
    let next_hops: Vec<_> = (0..BATCH).map(|n| if n < BATCH / 2 { 4 } else { 5 }).collect();
    let spec = |&next| net.datagram(PROVIDER, PacketSpec::along(&[MIX, next], MS));
    harness.take_in(&next_hops.iter().map(spec).collect::<Vec<_>>());
    let peers: Vec<_> = harness.advance(2 * MS).into_iter().map(|(peer, _)| peer).collect();
    assert_eq!(peers.len(), BATCH);
    // Arrival order or its reverse has two runs. A shuffle has fewer than five once in 10^15.
    assert!(peers.chunk_by(|a, b| a == b).count() >= 5);
}

#[test]
fn each_bad_packet_is_counted_by_reason_and_harms_no_other() {
    let mut net = Net::new(EPOCH);
    let flipped = |mut datagram: Vec<u8>, index: usize| {
        datagram[index] ^= 0x40;
        datagram
    };
    let tampered =
        |change: fn(&mut [u8])| PacketSpec { change, ..PacketSpec::along(&[MIX, 4], MS) };
    let too_long = net.topology.parameters().max_delay + Duration::from_nanos(1);
    let cases = [
        (DropReason::WrongSize, Vec::new()),
        (DropReason::WrongSize, good(&mut net, MS)[1..].to_vec()),
        (DropReason::BadLinkHeader, flipped(good(&mut net, MS), 0)),
        (DropReason::UnknownEpoch, flipped(good(&mut net, MS), 1)),
        (DropReason::BadSeal, flipped(good(&mut net, MS), 23)),
        (DropReason::EpochEdge, net.seal_of_epoch(EPOCH.minus(1), PROVIDER, MIX, &[0; 1372])),
        (DropReason::UnknownSender, net.datagram(3, PacketSpec::along(&[MIX, 4], MS))),
        (DropReason::UnknownSender, net.datagram(4, PacketSpec::along(&[MIX, 4], MS))),
        (DropReason::BadSeal, flipped(good(&mut net, MS), 700)),
        (DropReason::LowOrderPoint, net.datagram(PROVIDER, tampered(|p| p[..32].fill(0)))),
        (DropReason::BadMac, net.datagram(PROVIDER, tampered(|p| p[100] ^= 1))),
        (DropReason::BadNextHop, net.datagram(PROVIDER, PacketSpec::along(&[MIX, 3], MS))),
        (DropReason::BadNextHop, net.datagram(PROVIDER, PacketSpec::along(&[MIX, 6], MS))),
        (DropReason::BadNextHop, net.datagram(PROVIDER, PacketSpec::along(&[MIX, 0], MS))),
        (DropReason::ExcessiveDelay, good(&mut net, too_long)),
        (DropReason::BadDestination, net.datagram(PROVIDER, PacketSpec::along(&[MIX], MS))),
    ];
    for (reason, bad) in cases {
        let mut harness = PipelineHarness::new(&[net.live(MIX, 100)], 64);
        harness.take_in(&[good(&mut net, MS), bad, good(&mut net, MS)]);
        assert_eq!(harness.drops(), [(reason, 1)]);
        let sent = harness.advance(2 * MS);
        assert_eq!(sent.len(), 2, "{reason:?}");
        for (_, mut datagram) in sent {
            net.peel(MIX, 4, &mut datagram);
        }
    }
}

#[test]
fn a_replay_is_caught_on_any_worker_however_it_is_sealed_or_encoded() {
    let mut net = Net::new(EPOCH);
    let live = [net.live(MIX, 100)];
    let mut first = PipelineHarness::new(&live, 64);
    let mut second = PipelineHarness::new(&live, 64);
    let mut packet = net.packet(&PacketSpec::along(&[MIX, 4], MS));
    let original = net.seal(PROVIDER, MIX, &packet);
    let from_elsewhere = net.seal(1, MIX, &packet);
    packet[31] ^= 0x80;
    let re_encoded = net.seal(PROVIDER, MIX, &packet);

    first.take_in(&[original.clone(), original.clone()]);
    second.take_in(&[original, from_elsewhere, re_encoded]);
    assert_eq!((first.drops(), first.pipeline.held()), (vec![(DropReason::Replay, 1)], 1));
    assert_eq!(second.drops(), [(DropReason::Replay, 3)]);
}

#[test]
fn a_forgery_cannot_use_up_a_packets_tag() {
    let mut net = Net::new(EPOCH);
    let mut harness = PipelineHarness::new(&[net.live(MIX, 100)], 64);
    let packet = net.packet(&PacketSpec::along(&[MIX, 4], MS));
    let mut forged = packet.clone();
    forged[40] ^= 1;
    harness.take_in(&[net.seal(PROVIDER, MIX, &forged), net.seal(PROVIDER, MIX, &packet)]);
    assert_eq!((harness.drops(), harness.pipeline.held()), (vec![(DropReason::BadMac, 1)], 1));
}

#[test]
fn a_full_pool_sheds_before_any_cryptography() {
    let mut net = Net::new(EPOCH);
    let mut harness = PipelineHarness::new(&[net.live(MIX, 100)], 2);
    let last = net.packet(&PacketSpec::along(&[MIX, 4], MS));
    let datagrams = [good(&mut net, MS), good(&mut net, MS), net.seal(PROVIDER, MIX, &last)];
    harness.take_in(&datagrams);
    assert_eq!((harness.pipeline.waiting(), harness.drops()), (1, vec![]));
    harness.take_in(&[]);
    assert_eq!(harness.drops(), [(DropReason::PoolFull, 1)]);
    harness.advance(2 * MS);
    // Its tag never reached the filter, so the packet can still come again.
    harness.take_in(&[net.seal(PROVIDER, MIX, &last)]);
    assert_eq!(harness.pipeline.held(), 1);
}

#[test]
fn a_full_filter_refuses_new_packets() {
    let mut net = Net::new(EPOCH);
    let mut harness = PipelineHarness::new(&[net.live(MIX, 4)], 64);
    harness.take_in(&(0..6).map(|_| good(&mut net, MS)).collect::<Vec<_>>());
    assert_eq!(harness.drops(), [(DropReason::FilterFull, 2)]);
}

#[test]
fn epochs_of_both_formats_share_a_batch_and_kem_is_held_to_the_same_rules() {
    let mut sphinx = Net::new(EPOCH);
    let mut kem = Net::new(EPOCH.plus(1)).with(|parameters| parameters.format = Format::Kem);
    let mut harness = PipelineHarness::new(&[sphinx.live(MIX, 100), kem.live(MIX, 100)], 64);
    let packet = kem.packet(&PacketSpec::along(&[MIX, 5], MS));
    harness.take_in(&[
        kem.seal(PROVIDER, MIX, &packet),
        good(&mut sphinx, MS),
        kem.seal(1, MIX, &packet),
        kem.datagram(PROVIDER, PacketSpec::along(&[MIX, 6], MS)),
    ]);
    assert_eq!(harness.drops(), [(DropReason::Replay, 1), (DropReason::BadNextHop, 1)]);
    let mut sent = harness.advance(2 * MS);
    sent.sort();
    let [(_, to_4), (_, to_5)] = &mut sent[..] else { panic!("two must leave") };
    sphinx.peel(MIX, 4, to_4);
    let packet = link::open(&sphinx.link_key(MIX, 5), to_5).unwrap();
    assert!(matches!(kem.unwrap(5, packet), Outcome::Final { .. }));
}

#[test]
fn draining_takes_nothing_new_and_sends_the_rest_on_time() {
    let mut net = Net::new(EPOCH);
    let mut harness = PipelineHarness::new(&[net.live(MIX, 100)], 64);
    harness.take_in(&[good(&mut net, 10 * MS)]);
    harness.snapshot.mode = Mode::Draining { halted: false };
    harness.take_in(&[good(&mut net, MS)]);
    assert_eq!(harness.drops(), [(DropReason::Draining, 1)]);
    assert_eq!([9, 2].map(|wait| harness.advance(wait * MS).len()), [0, 1]);
}

#[test]
fn an_unknown_destination_is_dropped_even_by_a_provider() {
    let mut net = Net::new(EPOCH);
    let mut harness = PipelineHarness::new(&[net.live(PROVIDER, 100)], 64);
    harness.last_hop = Some(NoUsers);
    let mut destination = Destination::Drop.encode();
    destination[0] += 1;
    harness.take_in(&[
        net.datagram(6, PacketSpec { destination, ..PacketSpec::along(&[PROVIDER], MS) })
    ]);
    assert_eq!(harness.drops(), [(DropReason::BadDestination, 1)]);
}

#[test]
fn a_loop_with_an_altered_payload_does_not_count_as_returned() {
    let mut net = Net::new(EPOCH);
    let mut harness = PipelineHarness::new(&[net.live(MIX, 100)], 64);
    let back = |change| PacketSpec {
        destination: Destination::Loop.encode(),
        change,
        ..PacketSpec::along(&[MIX], MS)
    };
    harness.take_in(&[
        net.datagram(PROVIDER, back(|_| {})),
        net.datagram(PROVIDER, back(|p| p[900] ^= 1)),
    ]);
    assert_eq!(harness.drops(), [(DropReason::BadPayload, 1)]);
    assert_eq!(harness.control.returned.slots(), 1);
}

#[test]
fn a_flood_of_the_longest_delays_leaves_room_for_ordinary_packets() {
    let mut net = Net::new(EPOCH);
    let mut harness = PipelineHarness::new(&[net.live(MIX, 1000)], 400);
    let longest = net.topology.parameters().max_delay;
    for _ in 0..10 {
        harness.take_in(&Vec::from_iter((0..50).map(|_| good(&mut net, longest))));
    }
    harness.take_in(&Vec::from_iter((1..=15).map(|n| good(&mut net, n * 20 * MS))));
    assert_eq!(harness.drops(), [(DropReason::PoolCrowded, 199)]);
    assert_eq!(harness.advance(301 * MS).len(), 15);
}

#[test]
fn under_one_neighbours_flood_the_other_is_served_at_once_and_cannot_be_impersonated() {
    let mut net = Net::new(EPOCH);
    let mut harness = PipelineHarness::new(&[net.live(MIX, 1000)], 1200);
    let packet =
        net.packet(&PacketSpec { change: |p| p[40] ^= 1, ..PacketSpec::along(&[MIX, 4], MS) });
    let mut forged = net.datagram(1, PacketSpec::along(&[MIX, 5], MS));
    forged[99] ^= 1;
    for _ in 0..3 {
        let flood = (0..1000).map(|_| net.seal(PROVIDER, MIX, &packet)).collect();
        harness.take_in(&[flood, vec![forged.clone(); 10]].concat());
    }
    let mut quiet = Vec::from_iter((0..100).map(|_| net.seal(PROVIDER, MIX, &packet)));
    quiet.extend((0..20).map(|_| net.datagram(1, PacketSpec::along(&[MIX, 5], Duration::ZERO))));
    harness.take_in(&quiet);
    assert_eq!(harness.pipeline.held() - harness.pipeline.waiting(), 20);
    let [overload, bad_mac, bad_seal] =
        [DropReason::Overload, DropReason::BadMac, DropReason::BadSeal]
            .map(|reason| harness.counters.dropped(reason).get() as usize);
    assert!(overload > 0);
    assert_eq!(overload + bad_mac + bad_seal + harness.pipeline.held(), 3 * 1010 + 120);
}

#[test]
fn a_copy_is_never_queued_whatever_became_of_the_original() {
    let mut net = Net::new(EPOCH);
    let live = [net.live(MIX, 100)];
    let mut first = PipelineHarness::new(&live, 64);
    let mut second = PipelineHarness::new(&live, 64);
    let forwarded = net.packet(&PacketSpec::along(&[MIX, 4], MS));
    let bad_mac = PacketSpec { change: |p| p[100] ^= 1, ..PacketSpec::along(&[MIX, 4], MS) };
    let unwrapped = [net.seal(PROVIDER, MIX, &forwarded), net.datagram(PROVIDER, bad_mac)];
    let queued = good(&mut net, MS);
    first.take_in(&unwrapped);
    first.receive(&[queued.clone(), queued.clone()]);
    assert_eq!(first.pipeline.waiting(), 1);

    // With a new nonce it is known only to the filter, like a datagram from before a restart.
    let resealed = net.seal(PROVIDER, MIX, &forwarded);
    second.receive(&[&unwrapped[..], &[queued, resealed]].concat());
    assert_eq!((second.drops(), second.pipeline.waiting()), (vec![(DropReason::Replay, 4)], 0));
    assert_eq!(live[0].filter.len(), 1);
}

#[test]
fn junk_under_a_datagrams_own_link_header_does_not_shut_it_out() {
    let mut net = Net::new(EPOCH);
    let mut harness = PipelineHarness::new(&[net.live(MIX, 100)], 64);
    let datagram = good(&mut net, MS);
    let mut junk = datagram.clone();
    junk[700] ^= 1;
    harness.take_in(&[junk]);
    harness.take_in(&[datagram]);
    assert_eq!((harness.drops(), harness.pipeline.held()), (vec![(DropReason::BadSeal, 1)], 1));
}

#[test]
fn a_long_wait_in_the_queue_does_not_use_up_a_delay() {
    let mut net = Net::new(EPOCH);
    let allowance = net.topology.parameters().mean_delay / 100;
    let mut harness = PipelineHarness::new(&[net.live(MIX, 100)], 64);
    harness.receive(&[good(&mut net, 20 * MS)]);
    harness.now = harness.now.plus(MS);
    harness.receive(&[net.datagram(PROVIDER, PacketSpec::along(&[MIX, 5], 10 * MS))]);

    assert_eq!(harness.advance(100 * MS), []);
    assert_eq!(harness.advance(10 * MS - allowance - Duration::from_nanos(1)), []);
    for (wait, next_hop) in [(MS / 100, 5), (10 * MS, 4)] {
        let [(peer, _)] = harness.advance(wait).try_into().unwrap();
        assert_eq!(peer, net.address(next_hop));
    }
}

#[test]
fn a_batch_gathers_for_its_share_of_the_mean_delay_or_until_a_vector_is_full() {
    let lanes = Kernel::best().lanes();
    if lanes == 1 {
        return skip("a CPU with AVX2");
    }
    let mut net = Net::new(EPOCH);
    let timeout = net.topology.parameters().mean_delay / 50;
    let config = PipelineConfig { gather_share: 0.02, ..PipelineConfig::holding(256) };
    let mut harness = PipelineHarness::workers(1, &[net.live(MIX, 100)], config).remove(0);
    harness.take_in(&[good(&mut net, 2 * timeout)]);
    harness.advance(timeout * 3 / 4);
    harness.take_in(&[good(&mut net, 900 * MS)]);
    assert_eq!(harness.pipeline.waiting(), 2);
    harness.advance(timeout / 4);
    assert_eq!(harness.pipeline.waiting(), 0);
    // The wait was part of the delay.
    assert_eq!(harness.advance(timeout + MS / 100).len(), 1);

    harness.take_in(&Vec::from_iter((0..=lanes).map(|_| good(&mut net, MS))));
    assert_eq!(harness.pipeline.waiting(), 1);
}
