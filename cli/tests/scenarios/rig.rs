//! One real node, with stand-ins that are both the layer before it and the layer after it.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use loopmix_node::Status;
use loopmix_protocol::Epoch;
use loopmix_testkit::{Process, eventually, wait_for};

use crate::accounting::expect_balance;
use crate::load::{Sender, Supply};
use crate::sink::{Arrival, Sink};
use crate::support::net::number;
use crate::support::stand_in::{Sealer, StandIn, build, datagram_bytes, hop};
use crate::support::testbed::{Member, Testbed, TestbedOptions};

/// So few datagrams fit in any backend's receive queue.
const CHUNK: usize = 1024;

/// Which stand-in a packet goes to, after what delay.
pub(crate) type Route = (usize, Duration);

/// A mix with one worker, between three stand-in providers.
pub(crate) fn mix_options(backend: &'static str, held_packets: usize) -> TestbedOptions {
    let settings = format!("pin = false\nmax_rate = 1000\nheld_packets = {held_packets}");
    TestbedOptions {
        stand_ins: vec![0; 3],
        workers: 1,
        settings,
        ..TestbedOptions::chain(&[backend])
    }
}

pub(crate) struct Rig {
    pub(crate) bed: Testbed,
    next_number: AtomicUsize,
}

impl Rig {
    /// Starts nothing. The stand-ins know the node's Ethernet address; it must find theirs.
    pub(crate) fn new(options: TestbedOptions) -> Self {
        let rig = Self { bed: Testbed::new(options), next_number: AtomicUsize::new(0) };
        rig.bed.stand_ins.iter().for_each(|s| s.lan_host.add_neighbour(&rig.node().lan_host));
        rig
    }

    /// A running mix with one worker, which has found its first two stand-ins.
    pub(crate) fn start(backend: &'static str, held_packets: usize) -> (Self, Process) {
        let rig = Self::new(mix_options(backend, held_packets));
        let process = rig.node().start();
        rig.await_service(0);
        rig.await_service(1);
        (rig, process)
    }

    pub(crate) fn node(&self) -> &Member {
        &self.bed.members[0]
    }

    pub(crate) fn neighbour(&self, place: usize) -> &StandIn {
        &self.bed.stand_ins[place]
    }

    pub(crate) fn sender(&self, from: usize) -> Sender {
        Sender::new((0..16).map(|_| self.neighbour(from).connect(self.node())))
    }

    pub(crate) fn sink(&self, at: usize) -> Sink<'_> {
        Sink::datagrams(self.neighbour(at), self.node())
    }

    /// New packets from one stand-in, in the first epoch. `route` is given each one's place.
    pub(crate) fn supply(
        &self,
        from: usize,
        count: usize,
        route: impl FnMut(usize) -> Route,
    ) -> Supply {
        self.supply_sealed(&self.neighbour(from).sealer(self.node(), self.bed.epoch), count, route)
    }

    pub(crate) fn supply_sealed(
        &self,
        sealer: &Sealer,
        count: usize,
        route: impl FnMut(usize) -> Route,
    ) -> Supply {
        let first = self.next_number.fetch_add(count, Relaxed);
        let node = self.node().listing(sealer.header.epoch);
        let draft = |(number, (exit, delay)): (usize, Route)| {
            let path = [hop(node, delay), hop(&self.neighbour(exit).listing, Duration::ZERO)];
            (path, number.to_be_bytes())
        };
        let drafts: Vec<_> = (first..).zip((0..count).map(route)).map(draft).collect();
        let mut datagrams = vec![0; count * datagram_bytes()];
        let half = count.div_ceil(2).max(CHUNK);
        std::thread::scope(|scope| {
            for (drafts, part) in
                drafts.chunks(half).zip(datagrams.chunks_mut(half * datagram_bytes()))
            {
                scope.spawn(move || {
                    build(drafts.iter().map(|(path, number)| (&path[..], &number[..])), part);
                    sealer.seal(part);
                });
            }
        });
        Supply { numbers: first..first + count, datagrams }
    }

    pub(crate) fn current_epoch(&self) -> Epoch {
        self.bed.parameters.epoch.epoch_at(std::time::SystemTime::now())
    }

    /// Sends packets from the first stand-in until one of them reaches `exit`, and says how long
    /// that took. It empties that stand-in's socket.
    pub(crate) fn await_service(&self, exit: usize) -> Duration {
        let sealer = self.neighbour(0).sealer(self.node(), self.bed.epoch);
        self.await_service_for(&sealer, exit)
    }

    pub(crate) fn await_service_for(&self, sealer: &Sealer, exit: usize) -> Duration {
        let start = Instant::now();
        let sink = self.sink(exit);
        let mut latest = None;
        let sender = Sender::new([self.neighbour(0).connect(self.node())]);
        // Only the latest counts, so that none is still on its way afterwards.
        eventually("a packet to get through", || {
            if sink.take().iter().any(|arrival| Some(arrival.number) == latest) {
                return true;
            }
            let probe = self.supply_sealed(sealer, 1, |_| (exit, Duration::ZERO));
            sender.send(&probe.datagrams, f64::INFINITY);
            latest = Some(probe.numbers.start);
            false
        });
        start.elapsed()
    }

    /// Waits until the node holds nothing and has accounted for everything.
    ///
    /// veth has a small ring of its own before the node's. Its overflow, which the node cannot see,
    /// is added to the result as if it had been at the node's.
    #[track_caller]
    pub(crate) fn settle(&self) -> Status {
        let mut status = wait_for("the node to hold nothing", || {
            Some(expect_balance("the node", || self.node().status())).filter(|s| s.held == 0)
        });
        let port = self
            .bed
            .lan
            .switch
            .ip(&format!("-json -stats link show {}", self.node().lan_host.port));
        let port: serde_json::Value = serde_json::from_str(&port).unwrap();
        let overflow = number(&port[0]["stats64"]["tx"]["dropped"]);
        status.received += overflow;
        *status.dropped.get_mut("receive_ring_full").unwrap() += overflow;
        status
    }

    /// The same, once `count` datagrams have come since `before`.
    #[track_caller]
    pub(crate) fn settle_after(&self, before: &Status, count: usize) -> Status {
        let target = before.received + count as u64;
        wait_for("all that was sent to arrive", || {
            Some(self.settle()).filter(|s| s.received >= target)
        })
    }

    /// Sends in chunks, each when the node has taken the last. So its batches are full, and its
    /// queues never overflow.
    pub(crate) fn send_without_overflow(&self, datagrams: &[u8]) {
        let sender = self.sender(0);
        let mut received = self.node().status().received;
        for chunk in datagrams.chunks(CHUNK * datagram_bytes()) {
            received += sender.send(chunk, f64::INFINITY).len() as u64;
            eventually("the node to take a chunk", || {
                let status = self.node().status();
                status.received >= received && status.waiting == 0
            });
        }
    }

    /// The same, and then waits until the node holds nothing.
    pub(crate) fn send_and_settle(&self, datagrams: &[u8]) -> Status {
        self.send_without_overflow(datagrams);
        self.settle()
    }

    /// The workers' CPU seconds for each of `datagrams`.
    pub(crate) fn cost(&self, datagrams: &[u8]) -> f64 {
        let before = worker_seconds(&self.settle());
        (worker_seconds(&self.send_and_settle(datagrams)) - before)
            / (datagrams.len() / datagram_bytes()) as f64
    }

    /// The packets that a worker forwards in a second of CPU time.
    pub(crate) fn capacity(&self, sample: usize) -> f64 {
        self.cost(&self.supply(0, sample, |_| (0, Duration::ZERO)).datagrams).recip()
    }
}

fn worker_seconds(status: &Status) -> f64 {
    status.workers.iter().map(|worker| worker.cpu_seconds).sum()
}

/// How many of `arrivals` are of `supply`.
pub(crate) fn count_arrivals(supply: &Supply, arrivals: &[Arrival]) -> usize {
    arrivals.iter().filter(|arrival| supply.numbers.contains(&arrival.number)).count()
}

/// A delay as honest senders draw it.
pub(crate) fn exponential(mean: Duration, rng: &mut impl rand::RngExt) -> Duration {
    mean.mul_f64((-(1.0 - rng.random::<f64>()).ln()).min(20.0))
}
