//! What both socket backends must do, where it takes a network of the test's own to see it.

use std::collections::HashSet;
use std::io::Read;

use loopmix_testkit::{Host, have_root};
use socket2::{Domain, Socket, Type};

use super::source_ports::KEEP_CLEAR;
use super::test_harness::{LONG, SIZE, Worker, config, on_both, peer, read};
use super::*;

const ETH_P_IP: u16 = 0x0800;
const ETH_P_IPV6: u16 = 0x86dd;

#[test]
fn ip_headers_are_the_same_from_every_worker_and_port() {
    if !have_root() {
        return;
    }
    // What precedes the hop limit: in IPv4, ID 0 and "don't fragment"; in IPv6, no flow label.
    let ipv4 = ("127.0.0.1", ETH_P_IP, 20, &[0x45, 0, 0x05, 0x94, 0, 0, 0x40, 0][..]);
    let ipv6 = ("::1", ETH_P_IPV6, 40, &[0x60, 0, 0, 0, 0x05, 0x80, 17][..]);
    for (listen, family) in [("0.0.0.0:0", ipv4), ("[::]:0", ipv4), ("[::]:0", ipv6)] {
        let (ip, ethertype, header_bytes, expected) = family;
        on_both(|make| {
            Host::create().enter(|| {
                let protocol = i32::from(ethertype.to_be()).into();
                let mut capture = Socket::new(Domain::PACKET, Type::DGRAM, Some(protocol)).unwrap();
                capture.set_read_timeout(Some(LONG)).unwrap();
                let backend = make(&config(listen, 2)).unwrap();
                let (_socket, address) = peer(ip);
                let mut headers = HashSet::new();
                for number in [0, 1] {
                    Worker::open(&*backend, number).send_to(&[address; 20]);
                    for _ in 0..20 {
                        let mut header = vec![0; header_bytes];
                        capture.read_exact(&mut header).unwrap();
                        assert!(header.starts_with(expected), "{header:02x?}");
                        headers.insert(header);
                    }
                }
                assert_eq!(headers.len(), 1);
            });
        });
    }
}

#[test]
fn source_ports_keep_clear_of_the_listening_port() {
    if !have_root() {
        return;
    }
    on_both(|make| {
        Host::create().enter(|| {
            let allow = |range| std::fs::write("/proc/sys/net/ipv4/ip_local_port_range", range);
            allow("39900 40100").unwrap();
            let refusal = make(&config("127.0.0.1:40000", 1)).err().unwrap();
            assert!(refusal.to_string().contains("widen net.ipv4.ip_local_port_range"));

            allow("39500 40500").unwrap();
            let backend = make(&config("127.0.0.1:40000", 1)).unwrap();
            let (socket, address) = peer("127.0.0.1");
            Worker::open(&*backend, 0).send_to(&[address; 40]);
            assert!((0..40).all(|_| read(&socket).1.port().abs_diff(40_000) > KEEP_CLEAR));
        });
    });
}

#[test]
fn an_address_that_the_host_lacks_is_explained() {
    if !have_root() {
        return;
    }
    let host = Host::create();
    on_both(|make| {
        let refusal = host.enter(|| make(&config("10.0.0.1:4000", 1)).err().unwrap());
        assert!(format!("{refusal:#}").contains("10.0.0.1:4000: no interface has this address"));
    });
}

#[test]
fn a_full_send_buffer_and_a_lost_link_are_counted_and_pass() {
    if !have_root() {
        return;
    }
    on_both(|make| {
        let near = Host::create();
        let far = Host::create();
        near.link("near", &far, "far", 1);
        near.ip("address add 10.0.0.1/24 dev near");
        far.ip("address add 10.0.0.2/24 dev far");
        let (socket, alive) = far.enter(|| peer("10.0.0.2"));
        near.enter(|| {
            let sockets = make(&config("0.0.0.0:0", 1)).unwrap();
            let mut worker = Worker::open(&*sockets, 0);
            let free = worker.free_frames();

            // Packets wait for an address that never answers ARP, until the send buffers are full.
            let tune = |name, value| {
                std::fs::write(format!("/proc/sys/net/ipv4/neigh/near/{name}"), value).unwrap();
            };
            tune("unres_qlen_bytes", "1000000000");
            tune("retrans_time_ms", "600000");
            let silent = "10.0.0.3:4000".parse().unwrap();
            let mut sent = 0;
            while worker.dropped(DropReason::SendFailed) == 0 {
                assert!(sent < 200_000, "the buffers are bounded");
                worker.send_to(&[silent; BATCH]);
                sent += BATCH as u64;
            }
            assert_eq!(
                worker.counters.forwarded.get() + worker.dropped(DropReason::SendFailed),
                sent
            );

            near.ip("link set near down");
            worker.send_to(&[alive; 3]);
            assert_eq!(worker.dropped(DropReason::NoRoute), 3);

            near.ip("link set near up");
            tune("retrans_time_ms", "100");
            socket.set_nonblocking(true).unwrap();
            loopmix_testkit::eventually("service to return", || {
                worker.send_to(&[alive]);
                socket.recv(&mut [0; SIZE]).is_ok()
            });
            assert_eq!(worker.free_frames(), free);
        });
    });
}
