//! What a worker asks of the allocator.

use std::net::{SocketAddr, UdpSocket};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use loopmix_base::clock::Moment;
use loopmix_crypto::Geometry;
use loopmix_os::{Doorbell, FramePool, FrameSize};
use loopmix_protocol::link;
use loopmix_testkit::{Host, PortBlock, eventually, have_io_uring, have_root};

use super::*;
use crate::dataplane::backend::{BATCH, Backend, BackendChoice, BackendConfig};
use crate::dataplane::hand_over::HandOver;
use crate::dataplane::loop_channel::{OutgoingLoop, loop_channel};
use crate::dataplane::pipeline::PipelineConfig;
use crate::dataplane::test_network::{EPOCH, MS, Net, PacketSpec};
use crate::dataplane::watch::Publisher;

const PACKETS: usize = 200;

fn frame_size() -> FrameSize {
    FrameSize::for_datagram(link::datagram_bytes(Geometry::DEFAULT)).unwrap()
}

pub(super) fn worker(
    backend: &dyn Backend,
    doorbell: &Arc<Doorbell>,
    snapshots: &mut Publisher<Snapshot>,
    loop_channel: WorkerLoopChannel,
    stopwatch: Stopwatch,
) -> Worker {
    Worker {
        queue: backend.open(0, Arc::clone(doorbell)).unwrap(),
        pipeline: Pipeline::new(PipelineConfig::holding(512), HandOver::alone(), stopwatch.now()),
        snapshots: snapshots.subscribe(),
        counters: SharedCounters::default(),
        loop_channel,
        service: None,
        stopwatch,
        busy_poll: false,
        send_progress: SendProgress::default(),
        frames: Vec::with_capacity(BATCH),
    }
}

/// Runs `worker` while another thread runs `drive`. Returns its allocations, and how many it freed.
pub(super) fn measure(
    mut worker: Worker,
    snapshots: &mut Publisher<Snapshot>,
    drive: impl FnOnce(&mut Publisher<Snapshot>) + Send,
) -> (u64, i64) {
    std::thread::scope(|scope| {
        scope.spawn(|| {
            // The worker must stop even if the test fails.
            let driven = catch_unwind(AssertUnwindSafe(|| drive(snapshots)));
            snapshots.publish(Snapshot { mode: Mode::Stopped, ..Snapshot::default() });
            driven.unwrap();
        });
        let used = allocation_counter::measure(|| worker.run().unwrap());
        (used.count_total, -used.count_current)
    })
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
    let snapshot = Snapshot { epochs: vec![net.live(2, 1000)], ..Snapshot::default() };
    let backend_config =
        BackendConfig { held_frames: 512, ..BackendConfig::small(listen, bytes..=bytes) };
    let backend = choice.open(&backend_config, interface).unwrap();
    let doorbell = Arc::new(Doorbell::new().unwrap());
    let mut snapshots = Publisher::new(snapshot.clone());
    let (loop_channel, mut control) = loop_channel(bytes, Arc::clone(&doorbell));
    let stopwatch = Stopwatch::start();
    let worker = worker(&*backend, &doorbell, &mut snapshots, loop_channel, stopwatch);
    let counters = Arc::clone(&worker.counters);
    backend.maintain(&[next_hop]);

    let drive = |snapshots: &mut Publisher<_>| {
        for (round, some) in (1..).zip(datagrams.chunks(10)) {
            for datagram in some.iter().chain([&some[0], &vec![1; bytes]]) {
                peer.send_to(datagram, listen).unwrap();
            }
            control
                .outgoing
                .try_send(
                    OutgoingLoop { onward: Net::onward(4), deadline: Moment::default() },
                    &some[0],
                )
                .unwrap();
            snapshots.publish(snapshot.clone());
            doorbell.ring();
            eventually("forwarding", || counters.forwarded.get() == 11 * round);
        }
    };
    measure(worker, &mut snapshots, drive)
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
    let node = Host::create();
    let other = Host::create();
    node.link("eth0", &other, "eth0", 1);
    for (host, us, them) in [(&node, 1, 2), (&other, 2, 1)] {
        host.ip(&format!("link set eth0 address 02:00:00:00:00:0{us}"));
        host.ip(&format!("address add 192.0.2.{us}/24 dev eth0"));
        eventually("a carrier", || host.ip("link show eth0").contains("state UP"));
        host.ip(&format!("neighbour add 192.0.2.{them} lladdr 02:00:00:00:00:0{them} dev eth0"));
    }
    let listen = ([192, 0, 2, 1], 7400).into();
    let peer = other.enter(|| UdpSocket::bind("192.0.2.2:0")).unwrap();
    assert_eq!(node.enter(|| allocations(BackendChoice::Xdp, Some("eth0"), listen, &peer)), (0, 0));
    let as_provider =
        || super::provider_tests::allocations(BackendChoice::Xdp, Some("eth0"), listen, &peer);
    assert_eq!(node.enter(as_provider), (0, 0));
}

#[test]
fn a_worker_that_serves_users_neither_allocates_nor_frees() {
    let ports = PortBlock::reserve();
    let peer = UdpSocket::bind("127.0.0.1:0").unwrap();
    assert_eq!(
        super::provider_tests::allocations(BackendChoice::Mio, None, ports.address(0), &peer),
        (0, 0)
    );
}

#[test]
fn a_held_packet_costs_its_frame_and_at_most_32_bytes() {
    let heap_for = |capacity: u32| {
        let make = || {
            let pipeline = Pipeline::new(
                PipelineConfig::holding(capacity as usize),
                HandOver::alone(),
                Moment::default(),
            );
            drop((pipeline, FramePool::new(frame_size(), capacity).unwrap()));
        };
        allocation_counter::measure(make).bytes_max
    };
    let small = heap_for(1000);
    let large = heap_for(501_000);
    assert!((16..=32).contains(&(large - small).div_ceil(500_000)), "{small}, {large}");
}
