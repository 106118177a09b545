//! A packet's whole life in a node. The worker supplies frames and the time; nothing here
//! touches a socket, reads a clock or allocates. It does write to the mapped replay filter, wake other
//! workers, and call a provider's last hop.
//!
//! ```text
//! open link -> drop copies -> fair queue -> unwrap Sphinx -> replay check -> last hop
//!                                                                 \-> hand-over -> delay pool -> seal link
//! ```
//!
//! A packet is sealed when it leaves, so that its link header depends on that time alone.

mod gathering;
mod intake;
#[cfg(test)]
mod link_tests;
mod steps;
#[cfg(test)]
mod tests;

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};

use arrayvec::ArrayVec;
use loopmix_base::clock::Moment;
use loopmix_crypto::{Geometry, Kernel, SecureRng, Unwrapper};
use loopmix_os::{Frame, FramePool};
use loopmix_protocol::Epoch;
use loopmix_protocol::link::Fraction;
use rand::Rng;

use self::gathering::Gathering;
use self::steps::Routing;
use super::backend::BATCH;
use super::counter::Counter;
use super::counters::Counters;
use super::delay_pool::{DelayPool, Held};
use super::drop_reason::DropReason;
use super::fair_queue::FairQueue;
use super::hand_over::HandOver;
use super::last_hop::LastHop;
use super::loop_channel::WorkerLoopChannel;
use super::onward::Onward;
use super::snapshot::{LiveEpoch, Snapshot};
use super::stage::Stage;

type Batch<T> = ArrayVec<T, BATCH>;

/// A frame gets its true peer when it is sealed.
const NO_PEER: SocketAddr = SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, 0));

/// What every worker's pipeline is built from.
#[derive(Clone, Copy)]
pub struct PipelineConfig {
    pub kernel: Kernel,
    pub geometry: Geometry,
    /// The packets that it can hold for their delays.
    pub capacity: usize,
    /// How long a batch may gather, as a share of the mean delay.
    pub gather_share: f64,
}

impl PipelineConfig {
    /// For a test. Nothing waits for a batch to gather.
    #[cfg(any(test, feature = "test-network"))]
    pub fn holding(capacity: usize) -> Self {
        Self { kernel: Kernel::best(), geometry: Geometry::DEFAULT, capacity, gather_share: 0.0 }
    }
}

/// What the worker lends the pipeline for one call.
pub(crate) struct Context<'a> {
    pub(crate) pool: &'a mut FramePool,
    pub(crate) snapshot: &'a Snapshot,
    pub(crate) counters: &'a Counters,
    pub(crate) loop_channel: &'a mut WorkerLoopChannel,
    /// Only a provider has one.
    pub(crate) last_hop: Option<&'a mut dyn LastHop>,
    /// Told when a stage has ended for a whole batch, so that the worker can time it. Returns the time.
    pub(crate) ended: &'a mut dyn FnMut(Stage) -> Moment,
}

/// A frame whose link is open and whose Sphinx layer is not.
struct Packet {
    frame: Frame,
    epoch: Epoch,
    arrival: Moment,
    source: Source,
}

#[derive(Clone, Copy, PartialEq)]
enum Source {
    Node,
    /// In version 2 of the link formats, a user says how long the provider is to hold the packet.
    User {
        first_delay: Option<Fraction>,
    },
}

/// One worker's state between receiving and sending.
pub(crate) struct Pipeline {
    geometry: Geometry,
    fair_queue: FairQueue<Packet>,
    gathering: Gathering,
    unwrapper: Unwrapper,
    pub(crate) hand_over: HandOver,
    delay_pool: DelayPool,
    rng: SecureRng,
}

impl Pipeline {
    pub(crate) fn new(
        config: PipelineConfig,
        hand_over: HandOver,
        now: Moment,
        rng: SecureRng,
    ) -> Self {
        let PipelineConfig { kernel, geometry, capacity, gather_share } = config;
        Self {
            geometry,
            fair_queue: FairQueue::new(),
            gathering: Gathering { share: gather_share, lanes: kernel.lanes() },
            unwrapper: Unwrapper::new(kernel, geometry),
            hand_over,
            delay_pool: DelayPool::new(capacity, now),
            rng,
        }
    }

    /// Takes what other threads have for this worker: packets to hold, and loops.
    pub(crate) fn take_from_threads(&mut self, cx: &mut Context) {
        self.hand_over.collect(&mut self.delay_pool, cx.pool, cx.counters);
        self.originate(cx);
    }

    /// When [`mix`](Self::mix) will take its next batch, if any packet waits.
    pub(crate) fn next_mix(&self, snapshot: &Snapshot) -> Option<Moment> {
        self.gathering.ends(&self.fair_queue, snapshot.mean_delay())
    }

    /// Takes a batch from the fair queue, if one has gathered, and says how large it was. Each
    /// packet ends up held, handed over, delivered or dropped.
    pub(crate) fn mix(&mut self, now: Moment, cx: &mut Context) -> usize {
        if self.next_mix(cx.snapshot).is_none_or(|time| now < time) {
            return 0;
        }
        let mut packets = self.next_batch(cx);
        let count = packets.len();
        while let Some((epoch, mut packets)) = steps::take_one_epoch(&mut packets) {
            let Some(epoch) = cx.snapshot.epoch(epoch) else {
                packets
                    .into_iter()
                    .for_each(|packet| cx.discard(packet.frame, DropReason::UnknownEpoch));
                continue;
            };
            let outcomes = self.unwrap_sphinx(epoch, &mut packets, cx.pool);
            let unwrapped = (cx.ended)(Stage::Unwrap);
            let earliest_start = self.gathering.earliest_start(unwrapped, cx.snapshot.mean_delay());
            let routings = steps::replay_check(epoch, &outcomes);
            (cx.ended)(Stage::ReplayCheck);
            for (packet, routing) in packets.into_iter().zip(routings) {
                let delay_start = packet.arrival.max(earliest_start);
                self.route(epoch, packet, routing, delay_start, cx);
            }
        }
        self.hand_over.notify();
        count
    }

    fn route(
        &mut self,
        epoch: &LiveEpoch,
        mut packet: Packet,
        routing: Routing,
        delay_start: Moment,
        cx: &mut Context,
    ) {
        match routing {
            Routing::Forward { next, delay } => {
                let parameters = epoch.topology.parameters();
                let delay = match packet.source {
                    Source::User { first_delay: Some(part) } => part.of(parameters.max_delay),
                    _ => delay,
                };
                Onward { next, epoch: packet.epoch }.write(cx.pool.datagram(&mut packet.frame));
                let held = Held {
                    frame: packet.frame,
                    deadline: delay_start.plus(delay),
                    room_needed: self.delay_pool.room_needed(delay, parameters),
                    own_loop: false,
                };
                if let Some(ours) = self.hand_over.dispatch(held, &mut self.rng, cx.counters) {
                    self.delay_pool.hold(ours, cx.pool, cx.counters);
                }
            }
            Routing::Final(final_hop) => match self.end_path(epoch, &mut packet, final_hop, cx) {
                Ok(()) => cx.finish(packet.frame, &cx.counters.delivered),
                Err(reason) => cx.discard(packet.frame, reason),
            },
            Routing::Drop(reason) => cx.discard(packet.frame, reason),
        }
    }

    /// Takes the loops that the control thread has made. It has drawn their worker already.
    fn originate(&mut self, cx: &mut Context) {
        while let Some((outgoing_loop, datagram)) = cx.loop_channel.outgoing.try_recv() {
            cx.counters.originated.add(1);
            match cx.pool.take_with(datagram, NO_PEER) {
                Some(mut frame) => {
                    outgoing_loop.onward.write(cx.pool.datagram(&mut frame));
                    let deadline = outgoing_loop.deadline;
                    let held = Held { frame, deadline, room_needed: 0, own_loop: true };
                    self.delay_pool.hold(held, cx.pool, cx.counters);
                }
                None => cx.counters.dropped(DropReason::PoolFull).add(1),
            }
        }
    }

    /// Seals up to `room` due packets, and moves them to `frames`. Those of one tick come in random
    /// order.
    pub(crate) fn release(
        &mut self,
        now: Moment,
        room: usize,
        frames: &mut Vec<Frame>,
        cx: &mut Context,
    ) {
        while frames.len() < room
            && let Some((mut due, lateness)) = self.delay_pool.pop_due(now, || self.rng.next_u32())
        {
            if cx.snapshot.mode.is_halted() && !due.own_loop {
                cx.discard(due.frame, DropReason::Halted);
            } else if let Err(reason) = self.seal_link(&mut due.frame, cx) {
                cx.discard(due.frame, reason);
            } else {
                cx.counters.lateness.record(lateness);
                frames.push(due.frame);
            }
        }
    }

    /// Drops all that is due.
    pub(crate) fn drop_due(&mut self, now: Moment, reason: DropReason, cx: &mut Context) {
        while let Some((due, _)) = self.delay_pool.pop_due(now, || 0) {
            cx.discard(due.frame, reason);
        }
    }

    /// When to call [`release`](Self::release) next, if anything is held.
    pub(crate) fn next_release(&self) -> Option<Moment> {
        self.delay_pool.next_due()
    }

    /// The packets that are unwrapped in one SIMD vector.
    pub(crate) fn lanes(&self) -> usize {
        self.gathering.lanes
    }

    /// All packets that it has, unwrapped or not.
    pub(crate) fn held(&self) -> usize {
        self.delay_pool.len() + self.waiting()
    }

    pub(crate) fn waiting(&self) -> usize {
        self.fair_queue.len()
    }
}

impl Context<'_> {
    fn discard(&mut self, frame: Frame, reason: DropReason) {
        self.finish(frame, self.counters.dropped(reason));
    }

    fn finish(&mut self, frame: Frame, fate: &Counter) {
        fate.add(1);
        self.pool.release(frame);
    }
}
