//! Packets in and out of a healthy node.

use std::collections::HashSet;
use std::time::Instant;

use loopmix_os::{FramePool, KernelClock, MacAddress, Netlink, VlanTag, XdpOptions, XdpSocket};
use loopmix_testkit::{Programs, have_kernel_feature, have_root, skip};
use loopmix_xdp_prog::HeaderTemplate;

use super::*;
use crate::dataplane::backend::BATCH;
use crate::dataplane::backend::xdp::queue::{FIRST_SOURCE_PORT, SOURCE_PORTS};

/// Receives one datagram and sends its frame on to `to`. Returns where it came from.
fn relay(node: &mut Node, to: SocketAddr) -> SocketAddr {
    let (index, mut frames) = node.receive();
    let queue = &mut node.queues[index];
    let from = queue.pool().peer(&frames[0]);
    queue.pool().set_peer(&mut frames[0], to);
    queue.send(&mut frames, &node.counters).unwrap();
    from
}

/// Puts a frame on the wire from the peer's side, after `edit` has changed it.
fn inject(veth: &VethPair, vlan: Option<VlanTag>, edit: impl FnOnce(&mut [u8])) {
    let mut sender = veth.peer.enter(|| {
        let interface = Netlink::new().unwrap().interface_named("eth0").unwrap().unwrap().index;
        let options =
            XdpOptions { interface, queue: 0, receive_frames: 0, send_frames: 1, zero_copy: false };
        XdpSocket::open(FramePool::new(config(NODE[0]).frame_size, 1).unwrap(), options).unwrap()
    });
    let from = (MacAddress([2, 0, 0, 0, 0, 2]), address(PEER[0]).ip());
    let template = HeaderTemplate::new(from, (MacAddress(NODE_MAC), address(NODE[0]).ip()), vlan);
    let pool = sender.pool();
    let mut frame = pool.take_with(&[9; BYTES], address(NODE[0])).unwrap();
    let datagram = pool.span(&frame);
    let bytes = pool.bytes(&mut frame);
    let span = template.unwrap().wrap(bytes, datagram, 5000, 4000).unwrap();
    edit(&mut bytes[span.clone()]);
    sender.submit(frame, span);
    assert_eq!(sender.flush().unwrap().sent, 1);
}

#[test]
fn a_frame_is_forwarded_between_any_two_families_in_native_and_generic_mode() {
    if !have_root() {
        return;
    }
    // The veth driver has no native XDP for jumbo frames.
    for (mtu, shown) in [(1500, " xdp "), (9000, " xdpgeneric ")] {
        let veth = VethPair::new(1);
        for host in [&veth.node, &veth.peer] {
            host.ip(&format!("link set eth0 mtu {mtu}"));
        }
        let mut node = veth.start(&config("[::]:4000"));
        assert!(veth.node.ip("link show eth0").contains(shown));
        assert_eq!(node.backend.xdp_mode(), Some("copy"));
        let peers = PEER.map(|local| socket(&veth.peer, local));
        node.resolve(&PEER.map(address));
        for (inward, outward, bytes) in [(0, 0, BYTES), (0, 1, BYTES), (1, 0, 100), (1, 1, 102)] {
            let datagram: Vec<u8> = (0..bytes).map(|index| (index * 7 + inward) as u8).collect();
            peers[inward].send_to(&datagram, NODE[inward]).unwrap();
            assert_eq!(relay(&mut node, address(PEER[outward])), address(PEER[inward]));
            // The peer's kernel has verified the checksums by now.
            let (arrived, from) = read(&peers[outward]);
            assert_eq!((arrived, from.ip()), (datagram, address(NODE[outward]).ip()));
        }
        assert_eq!((node.counters.received.get(), node.counters.forwarded.get()), (4, 4));
        node.expect_all_frames_back();
    }
}

#[test]
fn both_queues_receive_and_send_from_one_pool_of_ports() {
    if !have_root() {
        return;
    }
    let veth = VethPair::new(2);
    let mut node =
        veth.start(&BackendConfig { workers: Some(2), busy_poll: true, ..config(NODE[0]) });
    let sink = socket(&veth.peer, PEER[0]);
    node.resolve(&[address(PEER[0])]);

    let mut ports = [HashSet::new(), HashSet::new()];
    for flow in 0..2000 {
        // Each new socket is a new flow, which the sender's kernel hashes to a queue.
        socket(&veth.peer, "192.0.2.2:0").send_to(&[1; BYTES], NODE[0]).unwrap();
        let (index, mut frames) = node.receive();
        node.queues[index].pool().set_peer(&mut frames[0], address(PEER[0]));
        node.queues[index].send(&mut frames, &node.counters).unwrap();
        ports[index].insert(read(&sink).1.port());
        if ports[0].intersection(&ports[1]).count() >= 8 {
            break;
        }
        assert!(flow < 1999, "the queues do not share their source ports");
    }
    let pool = FIRST_SOURCE_PORT..FIRST_SOURCE_PORT + SOURCE_PORTS;
    assert!(ports.iter().flatten().all(|port| pool.contains(port)));
    node.expect_all_frames_back();
}

#[test]
fn whole_batches_leave_at_once_and_the_rings_wrap() {
    if !have_root() {
        return;
    }
    let veth = VethPair::new(1);
    let mut node = veth.start(&config(NODE[0]));
    let peer = socket(&veth.peer, PEER[0]);
    node.resolve(&[address(PEER[0])]);
    for round in 1..=40 {
        (0..BATCH).for_each(|_| _ = peer.send_to(&[round; 100], NODE[0]).unwrap());
        let mut batch = Vec::new();
        while batch.len() < BATCH {
            batch.extend(node.receive().1);
        }
        assert_eq!(node.queues[0].room(), BATCH);
        node.queues[0].send(&mut batch, &node.counters).unwrap();
        assert_eq!(node.counters.forwarded.get(), u64::from(round) * BATCH as u64);
        (0..BATCH).for_each(|_| assert_eq!(read(&peer).0, [round; 100]));
    }
    node.expect_all_frames_back();
}

#[test]
fn a_tagged_frame_leaves_untagged_and_an_inconsistent_one_is_counted() {
    if !have_root() {
        return;
    }
    let veth = VethPair::new(1);
    let mut node = veth.start(&config(NODE[0]));
    let sink = socket(&veth.peer, PEER[0]);
    node.resolve(&[address(PEER[0])]);

    let ip_length_low_byte = 14 + 3;
    inject(&veth, None, |frame| frame[ip_length_low_byte] ^= 1);
    inject(&veth, Some(VlanTag { protocol: 0x8100, id: 7 }), |_| {});
    relay(&mut node, address(PEER[0]));
    assert_eq!(read(&sink).0, [9; BYTES]);
    assert_eq!((node.counters.received.get(), node.dropped(DropReason::BadFrame)), (2, 1));
    node.expect_all_frames_back();
}

#[test]
fn a_route_through_a_vlan_is_tagged() {
    if !have_root() {
        return;
    }
    let Some(programs) = Programs::find("ip sh") else { return };
    let probe = "ip link add a type veth peer b; ip link add link a type vlan id 7";
    if !have_kernel_feature("802.1Q", &programs, probe) {
        return;
    }
    let veth = VethPair::new(1);
    for (host, number) in [(&veth.node, 1), (&veth.peer, 2)] {
        host.ip("link add link eth0 name vlan7 up type vlan id 7");
        host.ip(&format!("address add 198.51.100.{number}/24 dev vlan7"));
    }
    let sink = socket(&veth.peer, "198.51.100.2:5000");
    veth.peer.enter(|| socket2::SockRef::from(&sink).bind_device(Some(b"vlan7"))).unwrap();
    let from = veth.start(&config("0.0.0.0:4000")).reach(&sink);
    assert_eq!(from.ip().to_string(), "198.51.100.1");
}

#[test]
fn gateways_of_either_family_are_used_and_the_listening_address_is_the_source() {
    if !have_root() {
        return;
    }
    let veth = VethPair::new(1);
    // The peer must not answer ARP for the addresses that it is the gateway to.
    veth.peer.enter(|| std::fs::write("/proc/sys/net/ipv4/conf/all/arp_ignore", "1")).unwrap();
    veth.node.ip("address add 192.0.2.77/24 dev eth0");
    let mut node = veth.start(&config("192.0.2.77:4000"));
    for (far, gateway, source) in [
        ("203.0.113.1:5000", "192.0.2.2", "192.0.2.77"),
        ("203.0.113.2:5000", "inet6 2001:db8::2", "192.0.2.77"),
        ("[2001:db8:1::1]:5000", "2001:db8::2", "2001:db8::1"),
    ] {
        let ip = address(far).ip();
        veth.peer.ip(&format!("address add {ip} dev lo"));
        veth.node.ip(&format!("route add {ip} via {gateway}"));
        let sink = wait_for("the address", || veth.peer.enter(|| UdpSocket::bind(far)).ok());
        sink.set_nonblocking(true).unwrap();
        assert_eq!(node.reach(&sink).ip().to_string(), source);
    }
}

#[test]
fn other_traffic_reaches_the_kernel_and_wrong_sizes_are_counted() {
    if !have_root() {
        return;
    }
    let veth = VethPair::new(1);
    let node = veth.start(&config("[::]:4000"));
    for (peer, ours) in PEER.into_iter().zip(NODE) {
        let other = socket(&veth.node, &ours.replace("4000", "4001"));
        let peer = socket(&veth.peer, peer);
        peer.send_to(&[1; BYTES], other.local_addr().unwrap()).unwrap();
        assert_eq!(read(&other).0, [1; BYTES]);

        peer.send_to(&[1; 99], ours).unwrap();
        peer.send_to(&[1; BYTES + 1], ours).unwrap();
    }
    eventually("the drops to be counted", || node.backend.kernel_drops().wrong_size == 4);
}

#[test]
fn what_overflows_the_receive_ring_is_counted() {
    if !have_root() {
        return;
    }
    let veth = VethPair::new(1);
    let node = veth.start(&config(NODE[0]));
    let peer = socket(&veth.peer, PEER[0]);
    eventually("the ring to overflow", || {
        (0..200).for_each(|_| _ = peer.send_to(&[1; 100], NODE[0]));
        node.backend.kernel_drops().ring_full > 0
    });
}

#[test]
fn waiting_ends_for_a_datagram_the_doorbell_or_the_timeout() {
    if !have_root() {
        return;
    }
    let veth = VethPair::new(1);
    let mut node = veth.start(&config(NODE[0]));
    node.doorbell.ring();
    node.queues[0].wait(Duration::MAX).unwrap();

    let start = Instant::now();
    let timeout = Duration::from_micros(2500);
    node.queues[0].wait(timeout).unwrap();
    assert!(start.elapsed() >= timeout, "the doorbell was left ringing");

    let peer = socket(&veth.peer, PEER[0]);
    peer.send_to(&[1; BYTES], NODE[0]).unwrap();
    node.queues[0].wait(Duration::MAX).unwrap();
    assert_eq!(node.receive().1.len(), 1);
}

#[test]
fn a_frame_knows_how_long_it_waited_in_the_ring() {
    const PAUSE: Duration = Duration::from_millis(20);
    if !have_root() {
        return;
    }
    if KernelClock::find().is_none() {
        return skip("the host's own time namespace");
    }
    let veth = VethPair::new(1);
    let mut node = veth.start(&config(NODE[0]));
    let sender = socket(&veth.peer, PEER[0]);
    // A starved machine may deliver a datagram late, so one full wait is enough.
    eventually("a frame to report the pause", || {
        let start = Instant::now();
        sender.send_to(&[1; BYTES], NODE[0]).unwrap();
        std::thread::sleep(PAUSE);
        let frame = node.receive().1.remove(0);
        let pool = node.queues[0].pool();
        let waited = pool.waited(&frame);
        pool.release(frame);
        assert!(waited <= start.elapsed(), "{waited:?}");
        waited >= PAUSE / 2
    });
}
