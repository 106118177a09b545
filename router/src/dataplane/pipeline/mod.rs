//! A packet's whole life in a node. The worker supplies frames and the time; nothing here does
//! I/O, reads a clock or allocates.
//!
//! ```text
//! open link -> fair queue -> unwrap Sphinx -> replay check -> seal link -> timing wheel
//!                                                     \-> last hop
//! ```
//!
//! A packet is sealed before it is held, not after. Its bytes are still in cache then, and a held
//! packet needs no key, so nothing that happens to epochs or clocks can disturb it.

mod steps;
#[cfg(test)]
mod tests;

use std::time::Duration;

use arrayvec::ArrayVec;
use loopmix_clock::Moment;
use loopmix_crypto::{Geometry, Kernel, SecureRng, Unwrapper};
use loopmix_os::{Frame, FramePool};
use loopmix_protocol::Epoch;
use loopmix_timing_wheel::Wheel;
use rand::Rng;

use self::steps::{Delivered, Link, Routing};
use super::backend::BATCH;
use super::counter::Counter;
use super::counters::Counters;
use super::drop_reason::DropReason;
use super::fair_queue::{FairQueue, Flow};
use super::loop_channel::WorkerLoopChannel;
use super::packet_channel::Full;
use super::provider_channel::{Admitted, ClientDatagram, ProviderChannel};
use super::snapshot::{LiveEpoch, Snapshot};
use super::stage::Stage;
use super::tick;

type Batch<T> = ArrayVec<T, BATCH>;

/// What the worker lends the pipeline for one call.
pub(crate) struct Context<'a> {
    pub(crate) pool: &'a mut FramePool,
    pub(crate) snapshot: &'a Snapshot,
    pub(crate) counters: &'a Counters,
    pub(crate) loop_channel: &'a mut WorkerLoopChannel,
    /// Only a provider has one.
    pub(crate) provider_channel: Option<&'a mut ProviderChannel>,
    /// Told when a stage has ended for a whole batch, so that the worker can time it.
    pub(crate) ended: &'a mut dyn FnMut(Stage),
}

/// A frame whose link is open and whose Sphinx layer is not.
struct Packet {
    frame: Frame,
    epoch: Epoch,
    arrival: Moment,
    from_user: bool,
}

/// A sealed datagram that waits for its deadline.
struct Held {
    frame: Frame,
    own_loop: bool,
}

/// One worker's state between receiving and sending.
pub(crate) struct Pipeline {
    geometry: Geometry,
    fair_queue: FairQueue<Packet>,
    unwrapper: Unwrapper,
    wheel: Wheel<Held>,
    rng: SecureRng,
}

impl Pipeline {
    pub(crate) fn new(kernel: Kernel, geometry: Geometry, capacity: usize, now: Moment) -> Self {
        Self {
            geometry,
            fair_queue: FairQueue::new(),
            unwrapper: Unwrapper::new(kernel, geometry),
            wheel: Wheel::new(capacity, tick::current(now)),
            rng: SecureRng::new(),
        }
    }

    /// Takes all of `frames`. Those of neighbours that prove authentic wait in the fair queue.
    pub(crate) fn take_in(&mut self, frames: &mut Vec<Frame>, arrival: Moment, cx: &mut Context) {
        for mut frame in frames.drain(..) {
            match self.open_link(cx.pool.datagram(&mut frame), cx.snapshot) {
                Ok(Link::Node(epoch, flow)) => {
                    self.queue(flow, Packet { frame, epoch, arrival, from_user: false }, cx)
                }
                Ok(Link::User) => cx.pass_to_frontend(frame, arrival),
                Err(reason) => cx.discard(frame, reason),
            }
        }
    }

    /// Takes the users' packets that the frontend has admitted, a bounded number of them.
    pub(crate) fn take_from_users(&mut self, cx: &mut Context) {
        for _ in 0..4 * BATCH {
            let Some((admitted, datagram)) =
                cx.provider_channel.as_mut().and_then(|w| w.admitted.try_recv())
            else {
                return;
            };
            let Admitted { epoch, origin: ClientDatagram { peer, arrival } } = admitted;
            cx.counters.taken_back.add(1);
            match cx.pool.take_with(datagram, peer) {
                Some(frame) => {
                    self.queue(Flow::USERS, Packet { frame, epoch, arrival, from_user: true }, cx)
                }
                None => cx.counters.dropped(DropReason::PoolFull).add(1),
            }
        }
    }

    fn queue(&mut self, flow: Flow, packet: Packet, cx: &mut Context) {
        if let Some(evicted) = self.fair_queue.push(flow, packet) {
            cx.discard(evicted.frame, DropReason::Overload);
        }
    }

    /// Takes a batch from the fair queue. Each packet ends up held, delivered or dropped.
    pub(crate) fn mix(&mut self, cx: &mut Context) {
        let mut packets = self.next_batch(cx);
        while let Some((epoch, mut packets)) = steps::take_one_epoch(&mut packets) {
            let Some(epoch) = cx.snapshot.epoch(epoch) else {
                packets
                    .into_iter()
                    .for_each(|packet| cx.discard(packet.frame, DropReason::UnknownEpoch));
                continue;
            };
            let outcomes = self.unwrap_sphinx(epoch, &mut packets, cx.pool);
            (cx.ended)(Stage::Unwrap);
            let routings = steps::replay_check(epoch, &outcomes);
            (cx.ended)(Stage::ReplayCheck);
            for (packet, routing) in packets.into_iter().zip(routings) {
                self.route(epoch, packet, routing, cx);
            }
        }
    }

    fn route(&mut self, epoch: &LiveEpoch, mut packet: Packet, routing: Routing, cx: &mut Context) {
        match routing {
            Routing::Forward { next, delay } => {
                let has_room = self.check_crowding(epoch, delay);
                match has_room
                    .and_then(|()| self.seal_link(epoch, &next, &mut packet.frame, cx.pool))
                {
                    Ok(()) => self.hold(
                        Held { frame: packet.frame, own_loop: false },
                        packet.arrival.plus(delay),
                        cx,
                    ),
                    Err(reason) => cx.discard(packet.frame, reason),
                }
            }
            Routing::Final(final_hop) => match self.last_hop(epoch, &mut packet, final_hop, cx) {
                Ok(Delivered::Here) => cx.finish(packet.frame, &cx.counters.delivered),
                Ok(Delivered::ToFrontend) => cx.finish(packet.frame, &cx.counters.handed_over),
                Err(reason) => cx.discard(packet.frame, reason),
            },
            Routing::Drop(reason) => cx.discard(packet.frame, reason),
        }
    }

    /// Takes the loops that the control thread has made. From here on they are like any packet.
    pub(crate) fn originate(&mut self, cx: &mut Context) {
        while let Some((outgoing_loop, datagram)) = cx.loop_channel.outgoing.try_recv() {
            cx.counters.originated.add(1);
            match cx.pool.take_with(datagram, outgoing_loop.peer) {
                Some(frame) => {
                    self.hold(Held { frame, own_loop: true }, outgoing_loop.deadline, cx)
                }
                None => cx.counters.dropped(DropReason::PoolFull).add(1),
            }
        }
    }

    fn hold(&mut self, held: Held, deadline: Moment, cx: &mut Context) {
        if let Err(held) = self.wheel.insert(tick::at_or_after(deadline), held) {
            cx.discard(held.frame, DropReason::PoolFull);
        }
    }

    /// Moves up to `room` due frames to `due`. Those of one tick come in random order.
    pub(crate) fn release(
        &mut self,
        now: Moment,
        room: usize,
        due: &mut Vec<Frame>,
        cx: &mut Context,
    ) {
        while due.len() < room
            && let Some((tick, held)) =
                self.wheel.pop_due(tick::current(now), || self.rng.next_u32())
        {
            if cx.snapshot.mode.is_halted() && !held.own_loop {
                cx.discard(held.frame, DropReason::Halted);
            } else {
                cx.counters.lateness.record(now.since(tick::start_of(tick)));
                due.push(held.frame);
            }
        }
    }

    /// Drops all that is due.
    pub(crate) fn drop_due(&mut self, now: Moment, reason: DropReason, cx: &mut Context) {
        while let Some((_, held)) = self.wheel.pop_due(tick::current(now), || 0) {
            cx.discard(held.frame, reason);
        }
    }

    /// How long [`release`](Self::release) can wait, if anything is held.
    pub(crate) fn idle_for(&self, now: Moment) -> Option<Duration> {
        self.wheel.next_deadline().map(|tick| tick::start_of(tick).since(now))
    }

    /// All packets that it has, unwrapped or not.
    pub(crate) fn held(&self) -> usize {
        self.wheel.len() + self.waiting()
    }

    pub(crate) fn waiting(&self) -> usize {
        self.fair_queue.len()
    }
}

impl Context<'_> {
    fn pass_to_frontend(&mut self, mut frame: Frame, arrival: Moment) {
        let origin = ClientDatagram { peer: self.pool.peer(&frame), arrival };
        let datagram = self.pool.datagram(&mut frame);
        match self
            .provider_channel
            .as_mut()
            .map(|provider_channel| provider_channel.client_datagrams.try_send(origin, datagram))
        {
            Some(Ok(())) => self.finish(frame, &self.counters.handed_over),
            Some(Err(Full)) => self.discard(frame, DropReason::HandoffFull),
            None => self.discard(frame, DropReason::UnknownSender),
        }
    }

    fn discard(&mut self, frame: Frame, reason: DropReason) {
        self.finish(frame, self.counters.dropped(reason));
    }

    fn finish(&mut self, frame: Frame, fate: &Counter) {
        fate.add(1);
        self.pool.release(frame);
    }
}
