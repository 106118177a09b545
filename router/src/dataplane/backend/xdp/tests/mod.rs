//! The backend, through its traits, on a veth pair between two namespaces.

mod forwarding;
mod outages;
mod start_up;

use std::fs::File;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use loopmix_os::privileges::drop_capabilities;
use loopmix_os::{Doorbell, Frame};
use loopmix_testkit::{Host, eventually, wait_for};
use nix::sched::{CloneFlags, setns};

use super::XdpBackend;
use crate::dataplane::backend::{Backend, BackendConfig, Queue};
use crate::dataplane::counters::Counters;
use crate::dataplane::drop_reason::DropReason;

const BYTES: usize = 1413;
const NODE_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
const NODE: [&str; 2] = ["192.0.2.1:4000", "[2001:db8::1]:4000"];
const PEER: [&str; 2] = ["192.0.2.2:5000", "[2001:db8::2]:5000"];

fn address(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

fn config(listen: &str) -> BackendConfig {
    BackendConfig::small(address(listen), 100..=BYTES)
}

/// Two hosts, each with an `eth0`.
struct VethPair {
    node: Host,
    peer: Host,
}

impl VethPair {
    fn new(queues: usize) -> Self {
        let node = Host::create();
        let peer = Host::create();
        node.link("eth0", &peer, "eth0", queues);
        for (host, number) in [(&node, 1), (&peer, 2)] {
            host.ip(&format!("link set eth0 address 02:00:00:00:00:0{number}"));
            host.ip(&format!("address add 192.0.2.{number}/24 dev eth0"));
            host.ip(&format!("address add 2001:db8::{number}/64 dev eth0 nodad"));
        }
        Self { node, peer }
    }

    fn backend(&self, config: &BackendConfig) -> anyhow::Result<XdpBackend> {
        self.node.enter(|| XdpBackend::new(config, "eth0"))
    }

    fn start(&self, config: &BackendConfig) -> Node {
        let backend = self.backend(config).unwrap();
        let doorbell = Arc::new(Doorbell::new().unwrap());
        // Workers open their queues from inside the namespace, but a queue cannot change threads.
        let queues = inside(&self.node, || {
            let open = |worker| backend.open(worker, Arc::clone(&doorbell)).unwrap();
            (0..backend.workers()).map(open).collect()
        });
        Node { queues, backend, doorbell, counters: Counters::default() }
    }
}

/// Runs `work` on `host` and on this thread.
fn inside<T>(host: &Host, work: impl FnOnce() -> T) -> T {
    let here = || File::open("/proc/thread-self/ns/net").unwrap();
    let home = here();
    setns(host.enter(here), CloneFlags::CLONE_NEWNET).unwrap();
    let result = work();
    setns(home, CloneFlags::CLONE_NEWNET).unwrap();
    result
}

fn socket(host: &Host, local: &str) -> UdpSocket {
    let socket = host.enter(|| UdpSocket::bind(local)).unwrap();
    socket.set_nonblocking(true).unwrap();
    socket
}

fn try_read(socket: &UdpSocket) -> Option<(Vec<u8>, SocketAddr)> {
    let mut buffer = [0; 4096];
    socket.recv_from(&mut buffer).ok().map(|(len, from)| (buffer[..len].to_vec(), from))
}

fn read(socket: &UdpSocket) -> (Vec<u8>, SocketAddr) {
    wait_for("a datagram", || try_read(socket))
}

struct Node {
    queues: Vec<Box<dyn Queue>>,
    backend: XdpBackend,
    doorbell: Arc<Doorbell>,
    counters: Counters,
}

impl Node {
    /// The next frames on any queue, and which queue that is.
    fn receive(&mut self) -> (usize, Vec<Frame>) {
        wait_for("frames", || {
            self.queues.iter_mut().enumerate().find_map(|(index, queue)| {
                let mut frames = Vec::new();
                queue.receive(&mut frames, &self.counters).unwrap();
                (!frames.is_empty()).then_some((index, frames))
            })
        })
    }

    fn originate(&mut self, datagram: &[u8], to: SocketAddr) {
        let frame = self.queues[0].pool().take_with(datagram, to).unwrap();
        self.queues[0].send(&mut vec![frame], &self.counters).unwrap();
    }

    fn dropped(&self, reason: DropReason) -> u64 {
        self.counters.dropped(reason).get()
    }

    /// Goes on as a node would until a datagram gets through to `sink`, and returns its source.
    fn reach(&mut self, sink: &UdpSocket) -> SocketAddr {
        let to = sink.local_addr().unwrap();
        while try_read(sink).is_some() {}
        wait_for("the next hop to be reached", || {
            self.backend.maintain(&[to]);
            self.originate(&[7; BYTES], to);
            try_read(sink).map(|(_, from)| from)
        })
    }

    /// Goes on as a node would until it knows that `to` is out of reach.
    fn await_no_route(&mut self, to: SocketAddr) {
        let before = self.dropped(DropReason::NoRoute);
        eventually("the next hop to be given up", || {
            self.backend.maintain(&[to]);
            self.originate(&[7; BYTES], to);
            self.dropped(DropReason::NoRoute) > before
        });
    }

    /// Waits until the workers have headers for all of `next_hops`, and sends nothing.
    fn resolve(&self, next_hops: &[SocketAddr]) {
        eventually("the next hops to be resolved", || {
            self.backend.maintain(next_hops);
            self.backend.resolver().subscribe().get().templates.len() == next_hops.len()
        });
    }

    fn expect_all_frames_back(&mut self) {
        for queue in &mut self.queues {
            eventually("every frame to be back", || {
                queue.receive(&mut Vec::new(), &self.counters).unwrap();
                queue.wait(Duration::ZERO).unwrap();
                queue.room();
                let pool = queue.pool();
                let missing = pool.capacity() - pool.available();
                missing == loopmix_os::sizing::frames::RECEIVE_RING as usize
                    && queue.in_flight() == 0
            });
        }
    }
}
