//! Neighbours and links that fail, and come back.

use loopmix_testkit::have_root;

use super::*;
use crate::dataplane::backend::LinkHealth;
use crate::dataplane::backend::xdp::link_health;
use crate::dataplane::backend::xdp::queue::MOST_UNTAKEN;

/// Makes the node's kernel re-probe and give up a neighbour in a fraction of the usual minute.
fn shorten_neighbour_timers(veth: &VethPair) {
    for table in ["arp_cache", "ndisc_cache"] {
        let timers = "base_reachable 100 delay_probe 100 retrans 100";
        veth.node.ip(&format!("ntable change name {table} dev eth0 {timers}"));
    }
}

#[test]
fn a_neighbour_is_followed_through_a_new_mac_death_and_return() {
    if !have_root() {
        return;
    }
    let veth = VethPair::new(1);
    shorten_neighbour_timers(&veth);
    let mut node = veth.start(&config("[::]:4000"));
    for (family, peer) in PEER.into_iter().enumerate() {
        let sink = socket(&veth.peer, peer);
        node.reach(&sink);
        veth.peer.ip(&format!("link set eth0 address 02:00:00:00:01:0{family}"));
        node.reach(&sink);

        let prefix = format!("{}/{} dev eth0", address(peer).ip(), [24, 64][family]);
        veth.peer.ip(&format!("address del {prefix}"));
        node.await_no_route(address(peer));
        veth.peer.ip(&format!("address add {prefix}"));
        node.reach(&sink);
    }
    node.expect_all_frames_back();
}

#[test]
fn neighbours_are_resolved_and_given_up_without_any_capability() {
    if !have_root() {
        return;
    }
    let veth = VethPair::new(1);
    shorten_neighbour_timers(&veth);
    let backend = veth.backend(&config("[::]:4000")).unwrap();
    let expect_reachable = |count| {
        veth.node.enter(|| {
            drop_capabilities().unwrap();
            eventually("the routes to follow", || {
                backend.maintain(&PEER.map(address));
                backend.resolver().subscribe().get().templates.len() == count
            });
        });
    };
    expect_reachable(2);
    veth.peer.ip("address flush dev eth0");
    expect_reachable(0);
}

#[test]
fn a_permanent_neighbour_is_used_and_left_alone() {
    if !have_root() {
        return;
    }
    let veth = VethPair::new(1);
    veth.peer.ip("link set eth0 arp off");
    veth.node.ip("neighbour add 192.0.2.2 lladdr 02:00:00:00:00:02 dev eth0");
    veth.start(&config(NODE[0])).reach(&socket(&veth.peer, PEER[0]));
    assert!(veth.node.ip("neighbour show 192.0.2.2").contains("PERMANENT"));
}

#[test]
fn service_returns_after_either_end_of_the_link_was_down_and_every_frame_is_counted() {
    if !have_root() {
        return;
    }
    let veth = VethPair::new(1);
    let mut node = veth.start(&config(NODE[0]));
    let sink = socket(&veth.peer, PEER[0]);
    let to = address(PEER[0]);
    let accounted = |node: &Node| {
        let dropped = node.dropped(DropReason::SendFailed) + node.dropped(DropReason::NoRoute);
        node.counters.forwarded.get() + dropped + node.queues[0].in_flight() as u64
    };
    node.reach(&sink);
    for end in [&veth.node, &veth.peer] {
        end.ip("link set eth0 down");
        // More than the send ring holds, before the control plane has noticed.
        let before = accounted(&node);
        let forwarded = node.counters.forwarded.get();
        for _ in 0..3000 {
            assert!(node.queues[0].room() > 0);
            node.originate(&[1; BYTES], to);
        }
        assert_eq!((accounted(&node) - before, node.counters.forwarded.get()), (3000, forwarded));
        assert!(node.queues[0].in_flight() <= MOST_UNTAKEN);
        node.backend.maintain(&[to]);
        assert_eq!(node.backend.link_health().problem.unwrap(), "eth0 is down, or has no carrier");

        end.ip("link set eth0 up");
        node.reach(&sink);
        assert_eq!(node.backend.link_health(), LinkHealth::default());
        node.expect_all_frames_back();
        sink.send_to(&[2; BYTES], NODE[0]).unwrap();
        let (index, frames) = node.receive();
        frames.into_iter().for_each(|frame| node.queues[index].pool().release(frame));
    }
}

#[test]
fn next_hops_that_the_interface_cannot_reach_do_not_disturb_the_others() {
    if !have_root() {
        return;
    }
    let veth = VethPair::new(1);
    veth.node.link("eth1", &veth.peer, "eth1", 1);
    veth.node.ip("address add 198.51.100.1/24 dev eth1");
    veth.peer.ip("address add 198.51.100.2/24 dev eth1");
    let mut node = veth.start(&config("0.0.0.0:4000"));
    let sink = socket(&veth.peer, PEER[0]);
    node.reach(&sink);

    let elsewhere = "198.51.100.2:1";
    let unrouted = "203.0.113.1:1";
    let absent = "192.0.2.3:1";
    let next_hops = [elsewhere, unrouted, absent, NODE[0], PEER[0]].map(address);
    node.backend.maintain(&next_hops);
    let before = node.dropped(DropReason::NoRoute);
    next_hops.into_iter().for_each(|hop| node.originate(&[3; BYTES], hop));
    assert_eq!(node.dropped(DropReason::NoRoute) - before, 4);
    eventually("the reachable one's datagram", || read(&sink).0 == [3; BYTES]);
    node.expect_all_frames_back();
}

#[test]
fn a_removed_interface_stops_the_worker() {
    if !have_root() {
        return;
    }
    let veth = VethPair::new(1);
    let mut node = veth.start(&config(NODE[0]));
    veth.node.ip("link del eth0");
    node.backend.maintain(&[]);
    let error = node.queues[0].receive(&mut Vec::new(), &node.counters).unwrap_err();
    assert!(error.to_string().contains("has been removed"));
}

#[test]
fn an_mtu_that_outgrows_the_frames_in_zero_copy_mode_is_pointed_out() {
    let mut netlink = loopmix_os::Netlink::new().unwrap();
    let loopback = netlink.interface_named("lo").unwrap().unwrap();
    let warning = |most_mtu| link_health(&loopback, most_mtu).warning;
    assert!(warning(Some(loopback.mtu - 1)).is_some_and(|text| text.contains("restarts")));
    assert_eq!([warning(Some(loopback.mtu)), warning(None)], [None, None]);
}
