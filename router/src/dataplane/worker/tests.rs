//! What a worker asks of the allocator.

use std::net::{SocketAddr, UdpSocket};

use loopmix_crypto::Geometry;
use loopmix_os::{FramePool, FrameSize};
use loopmix_protocol::link;
use loopmix_testkit::{Host, PortBlock, eventually, have_io_uring, have_root};

use super::*;
use crate::dataplane::backend::BackendChoice;
use crate::dataplane::clock::HostClock;
use crate::dataplane::loop_channel::OutgoingLoop;
use crate::dataplane::test_network::{EPOCH, MS, Net, PacketSpec, lone_worker, while_driven};
use crate::dataplane::worker_channels::WorkerChannels;

const PACKETS: usize = 200;

fn frame_size() -> FrameSize {
    FrameSize::for_datagram(link::datagram_bytes(Geometry::DEFAULT)).unwrap()
}

/// Runs a worker through good packets, replays, junk, loops and new snapshots, and returns how many
/// allocations it made and how many it freed. `peer` is the neighbour on both sides.
fn allocations(
    choice: BackendChoice,
    interface: Option<&str>,
    listen: SocketAddr,
    peer: &UdpSocket,
) -> (u64, i64) {
    let next_hop = peer.local_addr().unwrap();
    let mut net = Net::at(EPOCH, |_| next_hop);
    let bytes = link::datagram_bytes(Geometry::DEFAULT);
    let datagrams =
        Vec::from_iter((0..PACKETS).map(|_| net.datagram(0, PacketSpec::along(&[2, 4], MS))));
    let live = net.live(2, 1000);
    let snapshot = Snapshot { epochs: vec![Arc::clone(&live)], ..Snapshot::default() };
    let backend_config =
        BackendConfig { held_frames: 512, ..BackendConfig::small(listen, bytes..=bytes) };
    let backend = choice.open(&backend_config, interface).unwrap();
    let clock = HostClock::start();
    let (mut worker, mut channels) =
        lone_worker((Arc::clone(&backend), backend_config), live, None, &clock);
    let counters = Arc::clone(&worker.counters);
    backend.maintain(&[next_hop]);

    let drive = |channels: &mut WorkerChannels| {
        for (round, some) in (1..).zip(datagrams.chunks(10)) {
            for datagram in some.iter().chain([&some[0], &vec![1; bytes]]) {
                peer.send_to(datagram, listen).unwrap();
            }
            channels.loop_channels()[0]
                .outgoing
                .try_send(
                    OutgoingLoop { onward: Net::onward(4), deadline: Moment::default() },
                    &some[0],
                )
                .unwrap();
            channels.publish(snapshot.clone());
            eventually("forwarding", || counters.forwarded.get() == 11 * round);
        }
    };
    let run = || allocation_counter::measure(|| worker.run(&clock).unwrap());
    let used = while_driven(&mut channels, drive, run);
    (used.count_total, -used.count_current)
}

#[test]
fn a_worker_on_sockets_neither_allocates_nor_frees() {
    let io_uring = have_io_uring().then_some(BackendChoice::IoUring);
    for choice in [BackendChoice::Mio].into_iter().chain(io_uring) {
        let ports = PortBlock::reserve();
        let peer = UdpSocket::bind("127.0.0.1:0").unwrap();
        assert_eq!(allocations(choice, None, ports.address(0), &peer), (0, 0), "{choice:?}");
    }
}

#[test]
fn a_worker_on_xdp_neither_allocates_nor_frees() {
    if !have_root() {
        return;
    }
    let (node, other) = Host::pair();
    let listen = ([192, 0, 2, 1], 7400).into();
    let peer = other.enter(|| UdpSocket::bind("192.0.2.2:0")).unwrap();
    assert_eq!(node.enter(|| allocations(BackendChoice::Xdp, Some("eth0"), listen, &peer)), (0, 0));
}

#[test]
fn a_held_packet_costs_its_frame_and_at_most_32_bytes() {
    let heap_for = |capacity: u32| {
        let make = || {
            let pipeline = Pipeline::new(
                PipelineConfig::holding(capacity as usize),
                HandOver::alone(),
                Moment::default(),
                SecureRng::new(),
            );
            drop((pipeline, FramePool::new(frame_size(), capacity).unwrap()));
        };
        allocation_counter::measure(make).bytes_max
    };
    let small = heap_for(1000);
    let large = heap_for(501_000);
    assert!((16..=32).contains(&(large - small).div_ceil(500_000)), "{small}, {large}");
}
