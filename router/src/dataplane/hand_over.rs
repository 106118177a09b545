//! Random dispatch between workers, with credit-based flow control.
//!
//! Each unwrapped packet goes to a worker drawn at random, which holds it and sends it. So whatever an
//! observer can tell about the workers, a departure says nothing of the queue that the packet came by.
//!
//! Every ordered pair of workers has a single-producer ring of frame handles. For each packet that a
//! worker takes, it gives one free frame back, so that frames do not drift from the busy queues to
//! the idle ones. A worker is left out of the draw while it owes its limit of frames, or cannot send.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use crossbeam_utils::CachePadded;
use loopmix_base::clock::Moment;
use loopmix_crypto::SecureRng;
use loopmix_os::sizing::frames::HANDED_OVER;
use loopmix_os::{Doorbell, Frame, FramePool};
use rand::RngExt;

use super::counters::Counters;
use super::delay_pool::{DelayPool, Held};
use super::drop_reason::DropReason;
use super::packet_channel::make_resident;
use super::sync::{AtomicBool, AtomicU64, Consumer, Producer, RingBuffer, fence};

/// Nothing is earlier, so nobody wakes a worker that shows this time.
const AWAKE: u64 = 0;

/// If even one worker can take a packet, this many draws miss it once in nine million times.
const DRAWS_PER_WORKER: usize = 16;

enum Message {
    Packet(Held),
    /// Pays for a packet that went the other way.
    FreeFrame(Frame),
    /// No more packets follow.
    Closed,
}

/// What a worker shows the others.
struct Beacon {
    /// When it will wake without the doorbell, in nanoseconds.
    asleep_until: CachePadded<AtomicU64>,
    cannot_send: CachePadded<AtomicBool>,
    doorbell: Arc<Doorbell>,
}

/// Another worker, as one worker sees it.
struct Peer {
    outbox: Producer<Message>,
    inbox: Consumer<Message>,
    beacon: Arc<Beacon>,
    /// The packets that it was given and has not yet paid for.
    owed: usize,
    /// When it must look at its ring, if it has been given anything since the last `notify`.
    needed_by: Option<Moment>,
    has_closed: bool,
}

/// One worker's ends of the rings to and from all the others.
pub(crate) struct HandOver {
    peers: Vec<Peer>,
    /// The most that one peer may owe.
    credit: usize,
    beacon: Arc<Beacon>,
    is_closed: bool,
}

impl HandOver {
    /// Connects the workers that have these doorbells.
    pub(crate) fn connect(doorbells: &[Arc<Doorbell>]) -> Vec<Self> {
        let credit = HANDED_OVER as usize / doorbells.len().saturating_sub(1).max(1);
        let unconnected = |doorbell: &Arc<Doorbell>| {
            let beacon = Arc::new(Beacon {
                asleep_until: CachePadded::new(AtomicU64::new(AWAKE)),
                cannot_send: CachePadded::default(),
                doorbell: Arc::clone(doorbell),
            });
            Self { peers: Vec::new(), credit, beacon, is_closed: false }
        };
        // There is room for all that can be under way, so a push never fails.
        let ring = || {
            let (mut producer, consumer) = RingBuffer::new(2 * credit + 1);
            make_resident(&mut producer);
            (producer, consumer)
        };
        let mut workers: Vec<Self> = Vec::new();
        for mut new in doorbells.iter().map(unconnected) {
            for old in &mut workers {
                let (to_old, from_new) = ring();
                let (to_new, from_old) = ring();
                new.peers.push(Peer::new(to_old, from_old, &old.beacon));
                old.peers.push(Peer::new(to_new, from_new, &new.beacon));
            }
            workers.push(new);
        }
        workers
    }

    /// For a test with one worker.
    #[cfg(test)]
    pub(crate) fn alone() -> Self {
        Self::connect(&[Arc::new(Doorbell::new().unwrap())]).remove(0)
    }

    /// Gives the packet to a worker drawn at random. Returns it if that is this one.
    pub(crate) fn dispatch(
        &mut self,
        packet: Held,
        rng: &mut SecureRng,
        counters: &Counters,
    ) -> Option<Held> {
        let Some(drawn) = self.draw(rng) else { return Some(packet) };
        let peer = &mut self.peers[drawn];
        peer.owed += 1;
        // A sleeper is woken in good time to pay, or it would drop out of the draw.
        let is_in_debt = 2 * peer.owed >= self.credit;
        peer.need_by(if is_in_debt { Moment::default() } else { packet.deadline });
        counters.handed_over.add(1);
        peer.send(Message::Packet(packet));
        None
    }

    /// Draws evenly among the workers that can take a packet, by rejection. Returns the peer's place.
    /// `None` is this worker, which also keeps the packet if nobody can take it.
    fn draw(&self, rng: &mut SecureRng) -> Option<usize> {
        if self.peers.is_empty() || self.is_closed {
            return None;
        }
        let workers = self.peers.len() + 1;
        let can_take = |&drawn: &usize| match self.peers.get(drawn) {
            Some(peer) => peer.owed < self.credit && !peer.beacon.cannot_send.load(Relaxed),
            None => !self.beacon.cannot_send.load(Relaxed),
        };
        let mut draws = (0..DRAWS_PER_WORKER * workers).map(|_| rng.random_range(0..workers));
        draws.find(can_take).filter(|&drawn| drawn < self.peers.len())
    }

    /// Takes this worker out of every draw while its driver takes no packets, or puts it back.
    pub(crate) fn announce_send_stall(&self, is_stalled: bool) {
        // Every worker reads this line, so it is written only when it changes.
        if self.beacon.cannot_send.load(Relaxed) != is_stalled {
            self.beacon.cannot_send.store(is_stalled, Relaxed);
        }
    }

    /// Wakes the workers that would sleep too long for what they were given. Call it after a batch.
    pub(crate) fn notify(&mut self) {
        // With the fence in `announce_sleep`: either we see that a peer sleeps, or it sees the ring.
        fence(SeqCst);
        for Peer { needed_by, beacon, .. } in &mut self.peers {
            if needed_by.take().is_some_and(|by| by.as_nanos() < beacon.asleep_until.load(Relaxed))
            {
                beacon.doorbell.ring();
            }
        }
    }

    /// Takes in what the others have sent so far: packets to hold, and free frames.
    pub(crate) fn collect(
        &mut self,
        delay_pool: &mut DelayPool,
        pool: &mut FramePool,
        counters: &Counters,
    ) {
        for peer in &mut self.peers {
            for _ in 0..peer.inbox.slots() {
                match peer.inbox.pop() {
                    Ok(Message::Packet(packet)) => {
                        let payment = take_over(packet, delay_pool, pool, counters);
                        peer.send(Message::FreeFrame(payment));
                    }
                    Ok(Message::FreeFrame(frame)) => {
                        peer.owed -= 1;
                        pool.release(frame);
                    }
                    Ok(Message::Closed) => peer.has_closed = true,
                    Err(_) => break,
                }
            }
        }
    }

    /// Says that this worker is about to sleep until `time`. If this returns false, it must not.
    pub(crate) fn announce_sleep(&self, time: Moment) -> bool {
        self.beacon.asleep_until.store(time.as_nanos(), Relaxed);
        fence(SeqCst);
        self.peers.iter().all(|peer| peer.inbox.is_empty())
    }

    pub(crate) fn announce_waking(&self) {
        self.beacon.asleep_until.store(AWAKE, Relaxed);
    }

    /// Promises the others that this worker will give them no more packets.
    pub(crate) fn close(&mut self) {
        if !std::mem::replace(&mut self.is_closed, true) {
            for peer in &mut self.peers {
                peer.send(Message::Closed);
                peer.need_by(Moment::default());
            }
            self.notify();
        }
    }

    /// Whether every worker has closed, and all that they gave this one is collected.
    pub(crate) fn is_finished(&self) -> bool {
        self.is_closed && self.peers.iter().all(|peer| peer.has_closed)
    }

    /// The frames that the others owe this worker.
    #[cfg(any(test, feature = "test-network"))]
    pub(crate) fn owed(&self) -> usize {
        self.peers.iter().map(|peer| peer.owed).sum()
    }
}

impl Peer {
    fn new(outbox: Producer<Message>, inbox: Consumer<Message>, beacon: &Arc<Beacon>) -> Self {
        let beacon = Arc::clone(beacon);
        Self { outbox, inbox, beacon, owed: 0, needed_by: None, has_closed: false }
    }

    fn need_by(&mut self, time: Moment) {
        self.needed_by = Some(self.needed_by.map_or(time, |earlier| earlier.min(time)));
    }

    fn send(&mut self, message: Message) {
        let pushed = self.outbox.push(message);
        debug_assert!(pushed.is_ok(), "a hand-over ring is smaller than its credit");
    }
}

/// Holds or drops a packet from another worker, and returns the frame that pays for it.
fn take_over(
    packet: Held,
    delay_pool: &mut DelayPool,
    pool: &mut FramePool,
    counters: &Counters,
) -> Frame {
    counters.taken_over.add(1);
    let Some(payment) = pool.take() else {
        counters.dropped(DropReason::PoolFull).add(1);
        return packet.frame;
    };
    delay_pool.hold(packet, pool, counters);
    payment
}
