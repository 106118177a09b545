//! A worker behind a driver that accepts frames and keeps them, as igb does without a carrier.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use loopmix_os::{Doorbell, FramePool, FrameSize, wait_readable};
use loopmix_protocol::link;
use loopmix_testkit::eventually;

use super::*;
use crate::dataplane::clock::HostClock;
use crate::dataplane::counters::Counters;
use crate::dataplane::hand_over::HandOver;
use crate::dataplane::loop_channel::{OutgoingLoop, loop_channel};
use crate::dataplane::pipeline::PipelineConfig;
use crate::dataplane::test_network::{EPOCH, Net};
use crate::dataplane::watch::Publisher;

const RING: usize = 4;

struct StuckQueue {
    pool: FramePool,
    ring: Vec<Frame>,
    has_carrier: Arc<AtomicBool>,
    doorbell: Arc<Doorbell>,
}

impl Queue for StuckQueue {
    fn pool(&mut self) -> &mut FramePool {
        &mut self.pool
    }

    fn receive(&mut self, _: &mut Vec<Frame>, counters: &Counters) -> Result<()> {
        if self.has_carrier.load(Relaxed) {
            counters.forwarded.add(self.ring.len());
            self.ring.drain(..).for_each(|frame| self.pool.release(frame));
        }
        Ok(())
    }

    fn answer(&mut self, _: crate::dataplane::backend::Outgoing, _: &Counters) {
        unreachable!("it is no provider's")
    }

    fn room(&mut self) -> usize {
        RING - self.ring.len()
    }

    fn send(&mut self, frames: &mut Vec<Frame>, _: &Counters) -> Result<()> {
        self.ring.append(frames);
        Ok(())
    }

    fn in_flight(&self) -> usize {
        self.ring.len()
    }

    fn wait(&mut self, timeout: Duration) -> Result<()> {
        wait_readable([self.doorbell.as_fd()], timeout)?;
        self.doorbell.clear();
        Ok(())
    }
}

#[test]
fn a_stuck_send_ring_is_reported_and_neither_spins_the_worker_nor_piles_packets_up() {
    for busy_poll in [false, true] {
        let doorbell = Arc::new(Doorbell::new().unwrap());
        let has_carrier = Arc::new(AtomicBool::new(false));
        let counters = SharedCounters::default();
        let clock = HostClock::start(Default::default());
        let epochs = vec![Net::new(EPOCH).live(2, 1)];
        let mut snapshots = Publisher::new(Snapshot { epochs, ..Snapshot::default() });
        let (loop_channel, mut control) = loop_channel(link::OVERHEAD, Arc::clone(&doorbell));
        let queue = StuckQueue {
            pool: FramePool::new(FrameSize::LARGEST, 64).unwrap(),
            ring: Vec::new(),
            has_carrier: Arc::clone(&has_carrier),
            doorbell,
        };
        let subscriber = snapshots.subscribe();
        let worker_counters = Arc::clone(&counters);
        let worker = std::thread::spawn(move || {
            let mut worker = Worker {
                queue: Box::new(queue),
                pipeline: Pipeline::new(
                    PipelineConfig::holding(64),
                    HandOver::alone(),
                    clock.moment(),
                ),
                snapshots: subscriber,
                counters: worker_counters,
                loop_channel,
                last_hop: None,
                is_asleep: false,
                busy_poll,
                send_progress: SendProgress::default(),
                frames: Vec::new(),
            };
            worker.run(&clock).unwrap();
        });
        let mut send = |count| {
            let due = OutgoingLoop { onward: Net::onward(4), deadline: Moment::default() };
            (0..count).for_each(|_| control.outgoing.try_send(due, &[0; link::OVERHEAD]).unwrap());
            control.outgoing.notify();
        };

        send(RING + 20);
        eventually("the rest to be dropped", || {
            counters.dropped(DropReason::SendFailed).get() == 20
        });
        let blocked_before = counters.send_blocked_millis.get();
        let turns_before = counters.heartbeat.get();
        eventually("the stall to last", || {
            counters.send_blocked_millis.get() > blocked_before + 200
        });
        let turns = counters.heartbeat.get() - turns_before;
        let millis = counters.send_blocked_millis.get() - blocked_before;
        assert!(turns <= millis / 10, "{turns} turns in {millis} ms");

        has_carrier.store(true, Relaxed);
        eventually("the stall to end", || counters.send_blocked_millis.get() == 0);
        assert_eq!(counters.forwarded.get(), RING as u64);
        send(1);
        eventually("sending to resume", || counters.forwarded.get() == RING as u64 + 1);
        snapshots.publish(Snapshot { mode: Mode::Stopped, ..Snapshot::default() });
        worker.join().unwrap();
    }
}
