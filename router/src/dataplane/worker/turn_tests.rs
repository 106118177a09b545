//! Whole workers that take turns on a virtual clock.

use std::time::UNIX_EPOCH;

use loopmix_base::clock::Now;
use loopmix_crypto::Geometry;
use loopmix_protocol::link;

use super::*;
use crate::dataplane::backend::virtual_nic::{Transmit, VirtualNic};
use crate::dataplane::loop_channel::OutgoingLoop;
use crate::dataplane::test_network::{EPOCH, MS, Net, PacketSpec};
use crate::dataplane::worker_channels::WorkerChannels;

/// Node 2 of the test network.
struct Mix {
    nic: Arc<VirtualNic>,
    channels: WorkerChannels,
    /// Each with the time of its next turn, until it has ended.
    workers: Vec<(Worker, Option<Moment>)>,
    snapshot: Snapshot,
    now: Now,
}

impl Mix {
    fn new(workers: usize, busy_poll: bool, seed: u8) -> Self {
        let net = Net::new(EPOCH);
        let bytes = link::datagram_bytes(Geometry::DEFAULT);
        let backend_config = BackendConfig {
            workers: Some(workers),
            busy_poll,
            ..BackendConfig::small(net.address(2), bytes..=bytes)
        };
        let nic = VirtualNic::new(&backend_config).unwrap();
        let pipeline = PipelineConfig::holding(128);
        let config = WorkerConfig { backend: nic.clone(), backend_config, pipeline };
        let rng = &mut SecureRng::from_seed([seed; 32]);
        let (mut channels, workers) = WorkerChannels::connect(&config, Vec::new(), rng).unwrap();
        let snapshot = Snapshot { epochs: vec![net.live(2, 1000)], ..Snapshot::default() };
        channels.publish(snapshot.clone());
        let now = Now { moment: Moment::default(), wall: UNIX_EPOCH };
        let open = |worker: UnopenedWorker| (worker.open(&now).unwrap(), Some(now.moment));
        Self { nic, channels, workers: workers.into_iter().map(open).collect(), snapshot, now }
    }

    /// Gives each worker a turn only when it would have woken. Returns what was sent, and when.
    fn advance(&mut self, time: Duration) -> Vec<(Moment, Transmit)> {
        let end = self.now.moment.plus(time);
        let mut sent = Vec::new();
        while self.now.moment < end {
            while self.take_turns() {}
            sent.extend(std::iter::from_fn(|| self.nic.pop()).map(|it| (self.now.moment, it)));
            self.now.moment = self.workers.iter().filter_map(|(_, due)| *due).fold(end, Ord::min);
        }
        sent
    }

    /// Returns whether any worker had one.
    fn take_turns(&mut self) -> bool {
        let now = self.now.moment;
        let mut any = false;
        for (index, (worker, due)) in self.workers.iter_mut().enumerate() {
            if due.is_some_and(|due| self.nic.take_wake_up(index) || due <= now) {
                any = true;
                *due = match worker.turn(&self.now).unwrap() {
                    NextTurn::AtOnce if worker.busy_poll => Some(now.plus(MS / 10)),
                    NextTurn::AtOnce => Some(now),
                    NextTurn::After(time) => Some(now.plus(time)),
                    NextTurn::Never => None,
                };
            }
        }
        any
    }

    /// The first worker gets packets that ask for 1 ms, 2 ms and so on.
    fn receive(&mut self, count: u32) {
        let mut net = Net::new(EPOCH);
        for delay in 1..=count {
            let datagram = net.datagram(0, PacketSpec::along(&[2, 4], delay * MS));
            self.nic.push(0, net.address(0), datagram);
        }
    }

    fn originate(&mut self, count: usize) {
        let due = OutgoingLoop { onward: Net::onward(4), deadline: Moment::default() };
        let outgoing = &mut self.channels.loop_channels()[0].outgoing;
        (0..count).for_each(|_| outgoing.try_send(due, &[0; link::OVERHEAD]).unwrap());
        outgoing.notify();
    }
}

#[test]
fn two_workers_wake_each_other_in_time_and_do_the_same_for_a_seed() {
    let run = |seed| {
        let mut mix = Mix::new(2, false, seed);
        assert_eq!(mix.advance(MS), []);
        mix.receive(40);
        let sent = mix.advance(50 * MS);
        let millis = sent.iter().map(|(at, _)| at.since(Moment::default()).as_millis());
        assert_eq!(Vec::from_iter(millis), Vec::from_iter(2..=41));
        assert!(mix.channels.counters().iter().all(|worker| worker.forwarded.get() > 0));
        sent
    };
    assert!(run(1) == run(1) && run(1) != run(2));
}

#[test]
fn draining_workers_end_once_all_that_they_hold_has_left() {
    let mut mix = Mix::new(2, false, 1);
    mix.receive(40);
    assert_eq!(mix.advance(MS / 2), []);
    let mode = Mode::Draining { halted: false };
    mix.channels.publish(Snapshot { mode, ..mix.snapshot.clone() });
    assert_eq!(mix.advance(50 * MS).len(), 40);
    assert!(mix.workers.iter().all(|(_, due)| due.is_none()));
}

#[test]
fn a_stuck_send_ring_is_reported_and_neither_spins_the_worker_nor_piles_packets_up() {
    for busy_poll in [false, true] {
        let mut mix = Mix::new(1, busy_poll, 1);
        let counters = Arc::clone(&mix.channels.counters()[0]);
        mix.nic.set_carrier(false);
        mix.originate(BATCH + 20);
        mix.advance(300 * MS);
        assert_eq!(counters.dropped(DropReason::SendFailed).get(), 20);

        let turns_before = counters.heartbeat.get();
        mix.advance(200 * MS);
        assert!(counters.heartbeat.get() - turns_before <= 20);
        assert!(counters.send_blocked_millis.get() > 450);

        mix.nic.set_carrier(true);
        assert_eq!(mix.advance(50 * MS).len(), BATCH);
        assert_eq!(counters.send_blocked_millis.get(), 0);
        mix.originate(1);
        mix.advance(MS);
        assert_eq!(counters.forwarded.get(), BATCH as u64 + 1);
    }
}
