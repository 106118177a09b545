//! What an observer sees of a packet's epoch, and both versions of the link formats side by side.

use loopmix_protocol::Epoch;
use loopmix_protocol::link::{self, Header, Version};

use crate::dataplane::drop_reason::DropReason;
use crate::dataplane::test_network::{EPOCH, MS, Net, PacketSpec, PipelineHarness};

const PROVIDER: usize = 0;
const MIX: usize = 2;
const NEXT: Epoch = Epoch(EPOCH.0 + 1);

fn packet(net: &mut Net, next_hop: usize) -> Vec<u8> {
    net.packet(&PacketSpec::along(&[MIX, next_hop], 10 * MS))
}

#[test]
fn the_clear_header_depends_on_when_a_packet_leaves_and_not_on_its_epoch() {
    let mut old = Net::new(EPOCH);
    let mut new = Net::new(NEXT);
    let mut harness = PipelineHarness::new(&[old.live(MIX, 100), new.live(MIX, 100)], 64);
    for (arrives_in, leaves_in) in [(EPOCH, EPOCH), (EPOCH, NEXT), (NEXT, NEXT)] {
        let held_back = packet(&mut old, 4);
        let fresh = packet(&mut new, 4);
        harness.snapshot.current = Some(arrives_in);
        harness.take_in(&[old.seal(PROVIDER, MIX, &held_back), new.seal(PROVIDER, MIX, &fresh)]);
        harness.snapshot.current = Some(leaves_in);

        let key = if leaves_in == EPOCH { &old } else { &new }.link_key(MIX, 4);
        let mut epochs = Vec::new();
        for (_, mut datagram) in harness.advance(11 * MS) {
            assert_eq!(datagram[..10], [2, leaves_in.0 as u8, 2, 2, 2, 2, 2, 2, 2, 2]);
            let header = Header::parse(&datagram, EPOCH).unwrap();
            link::open(&key, &mut datagram).unwrap();
            epochs.push(header.label(&datagram).unwrap().epoch);
        }
        epochs.sort();
        assert_eq!(epochs, [EPOCH, NEXT]);
    }
}

#[test]
fn a_packet_is_known_again_under_another_epochs_link_key() {
    let mut old = Net::new(EPOCH);
    let mut new = Net::new(NEXT);
    let mut harness = PipelineHarness::new(&[old.live(MIX, 100), new.live(MIX, 100)], 64);
    let packet = packet(&mut old, 4);
    harness.take_in(&[new.seal_of_epoch(EPOCH, PROVIDER, MIX, &packet)]);
    harness.take_in(&[old.seal(PROVIDER, MIX, &packet)]);
    assert_eq!((harness.drops(), harness.pipeline.held()), (vec![(DropReason::Replay, 1)], 1));
}

#[test]
fn each_link_uses_the_version_that_its_far_end_has() {
    let on_both_releases = |epoch| Net::new(epoch).with_old_node(PROVIDER).with_old_node(5);
    let mut old = on_both_releases(EPOCH);
    let new = on_both_releases(NEXT);
    let mut harness = PipelineHarness::new(&[old.live(MIX, 100), new.live(MIX, 100)], 64);
    harness.snapshot.current = Some(NEXT);
    for (next_hop, expected) in [(4, (Version::LATEST, NEXT)), (5, (Version::FIRST, EPOCH))] {
        let packet = packet(&mut old, next_hop);
        let datagram = old.seal(PROVIDER, MIX, &packet);
        assert_eq!(datagram[0], 1);
        harness.take_in(&[datagram]);
        let [(_, sent)] = harness.advance(11 * MS).try_into().unwrap();
        let header = Header::parse(&sent, EPOCH).unwrap();
        assert_eq!((header.format.version(), header.epoch), expected);
    }
}

#[test]
fn a_network_can_refuse_version_1() {
    let mut net = Net::new(EPOCH).with_old_node(1).with(|p| p.min_link_version = Version::LATEST);
    let mut harness = PipelineHarness::new(&[net.live(MIX, 100)], 64);
    let datagrams = [PROVIDER, 1].map(|from| net.datagram(from, PacketSpec::along(&[MIX, 4], MS)));
    harness.take_in(&datagrams);
    assert_eq!(
        (harness.drops(), harness.pipeline.held()),
        (vec![(DropReason::OldLinkVersion, 1)], 1)
    );
}

#[test]
fn a_held_packet_outlives_its_epoch_while_any_link_to_its_next_hop_lives() {
    let mut old = Net::new(EPOCH);
    let mut harness =
        PipelineHarness::new(&[old.live(MIX, 100), Net::new(NEXT).live(MIX, 100)], 64);
    let datagrams =
        [1, 9].map(|delay| old.datagram(PROVIDER, PacketSpec::along(&[MIX, 4], delay * MS)));
    harness.take_in(&datagrams);
    for sent in [1, 0] {
        harness.snapshot.epochs.remove(0);
        assert_eq!(harness.advance(5 * MS).len(), sent);
    }
    assert_eq!(harness.drops(), [(DropReason::UnknownEpoch, 1)]);
}
