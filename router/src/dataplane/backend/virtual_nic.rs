//! For simulations and tests: a backend whose datagrams are pushed in and popped out by its owner.
//!
//! Its workers take [turns](crate::Worker::turn) on the owner's thread, so unlike a real backend it
//! may allocate and lock.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Result, bail};
use loopmix_base::threads::lock;
use loopmix_os::sizing::frames::RECEIVE_RING;
use loopmix_os::{Doorbell, Frame, FrameArena, FramePool};

use super::{BATCH, Backend, BackendConfig, KernelDrops, Outgoing, Queue};
use crate::dataplane::counters::Counters;
use crate::dataplane::drop_reason::DropReason;
use crate::dataplane::packet_channel::Paging;

/// A datagram that a worker has sent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Transmit {
    pub kind: TransmitKind,
    pub destination: SocketAddr,
    pub datagram: Vec<u8>,
}

/// Which of a node's two ways out a datagram took.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TransmitKind {
    /// To the next hop, from any source port.
    Packet,
    /// To a user, from the listening port.
    Answer,
}

/// A network interface with one queue for each worker.
pub struct VirtualNic {
    datagram_bytes: RangeInclusive<usize>,
    arena: FrameArena,
    state: Arc<Mutex<State>>,
}

struct State {
    inboxes: Vec<Inbox>,
    sent: VecDeque<Transmit>,
    has_carrier: bool,
    drops: KernelDrops,
}

#[derive(Clone, Default)]
struct Inbox {
    /// Each with its source.
    datagrams: VecDeque<(SocketAddr, Vec<u8>)>,
    /// Its worker's, once the queue is open.
    doorbell: Option<Arc<Doorbell>>,
}

impl VirtualNic {
    /// It has a carrier.
    pub fn new(config: &BackendConfig) -> Result<Arc<Self>> {
        let workers = config.workers.unwrap_or(1);
        let state = State {
            inboxes: vec![Inbox::default(); workers],
            sent: VecDeque::new(),
            has_carrier: true,
            drops: KernelDrops::default(),
        };
        Ok(Arc::new(Self {
            datagram_bytes: config.datagram_bytes.clone(),
            arena: config.frame_arena(config.frame_size, workers, 3 * BATCH as u32)?,
            state: Arc::new(Mutex::new(state)),
        }))
    }

    /// A datagram arrives for `worker`. One that is refused counts among the kernel's drops.
    pub fn push(&self, worker: usize, source: SocketAddr, datagram: Vec<u8>) {
        let State { inboxes, drops, .. } = &mut *lock(&self.state);
        let waiting = &mut inboxes[worker].datagrams;
        if !self.datagram_bytes.contains(&datagram.len()) {
            drops.wrong_size += 1;
        } else if waiting.len() >= RECEIVE_RING as usize {
            drops.ring_full += 1;
        } else {
            waiting.push_back((source, datagram));
        }
    }

    /// The oldest datagram that any worker has sent.
    pub fn pop(&self) -> Option<Transmit> {
        lock(&self.state).sent.pop_front()
    }

    /// Whether a sleeping `worker` would wake now, for a datagram or its doorbell. It clears the
    /// doorbell, so the worker must then get a turn.
    pub fn take_wake_up(&self, worker: usize) -> bool {
        let Inbox { datagrams, doorbell } = &lock(&self.state).inboxes[worker];
        doorbell.as_ref().is_some_and(|doorbell| doorbell.clear()) || !datagrams.is_empty()
    }

    /// Without a carrier it loses answers. It accepts a batch of packets and keeps them, as igb does.
    pub fn set_carrier(&self, has_carrier: bool) {
        lock(&self.state).has_carrier = has_carrier;
    }
}

impl Backend for VirtualNic {
    fn name(&self) -> &'static str {
        "virtual"
    }

    fn workers(&self) -> usize {
        lock(&self.state).inboxes.len()
    }

    fn paging(&self) -> Paging {
        Paging::OnDemand
    }

    fn open(&self, worker: usize, doorbell: Arc<Doorbell>) -> Result<Box<dyn Queue>> {
        let pool = self.arena.claim_pool_on_demand()?;
        lock(&self.state).inboxes[worker].doorbell = Some(doorbell);
        let state = Arc::clone(&self.state);
        Ok(Box::new(VirtualQueue { worker, state, pool, send_ring: Vec::new() }))
    }

    fn kernel_drops(&self) -> KernelDrops {
        lock(&self.state).drops
    }
}

struct VirtualQueue {
    worker: usize,
    state: Arc<Mutex<State>>,
    pool: FramePool,
    send_ring: Vec<Frame>,
}

impl VirtualQueue {
    fn flush(&mut self, counters: &Counters) {
        let mut state = lock(&self.state);
        if !state.has_carrier {
            return;
        }
        counters.forwarded.add(self.send_ring.len());
        for mut frame in self.send_ring.drain(..) {
            state.sent.push_back(Transmit {
                kind: TransmitKind::Packet,
                destination: self.pool.peer(&frame),
                datagram: self.pool.datagram(&mut frame).to_vec(),
            });
            self.pool.release(frame);
        }
    }
}

impl Queue for VirtualQueue {
    fn pool(&mut self) -> &mut FramePool {
        &mut self.pool
    }

    fn receive(&mut self, frames: &mut Vec<Frame>, counters: &Counters) -> Result<()> {
        self.flush(counters);
        let waiting = &mut lock(&self.state).inboxes[self.worker].datagrams;
        for (source, datagram) in waiting.drain(..waiting.len().min(BATCH)) {
            counters.received.add(1);
            match self.pool.take_with(&datagram, source) {
                Some(frame) => frames.push(frame),
                None => counters.dropped(DropReason::ReceiveRingFull).add(1),
            }
        }
        Ok(())
    }

    fn room(&mut self) -> usize {
        BATCH - self.send_ring.len()
    }

    fn send(&mut self, frames: &mut Vec<Frame>, counters: &Counters) -> Result<()> {
        self.send_ring.append(frames);
        self.flush(counters);
        Ok(())
    }

    fn answer(&mut self, answer: Outgoing, counters: &Counters) {
        let mut state = lock(&self.state);
        if !state.has_carrier {
            return counters.answers_lost.add(answer.count);
        }
        counters.answers_sent.add(answer.count);
        for _ in 0..answer.count {
            // A real buffer has old bytes in it, which an answer must not let through.
            let mut datagram = vec![0xa5; answer.datagram_bytes];
            (answer.write)(&mut datagram);
            let destination = answer.path.peer;
            state.sent.push_back(Transmit { kind: TransmitKind::Answer, destination, datagram });
        }
    }

    fn in_flight(&self) -> usize {
        self.send_ring.len()
    }

    fn wait(&mut self, _: Duration) -> Result<()> {
        bail!("a worker on a virtual interface takes turns, and cannot sleep")
    }
}
