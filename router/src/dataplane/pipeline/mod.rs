//! A packet's whole life in a node. The worker supplies frames and the time; nothing here does
//! I/O, reads a clock or allocates.
//!
//! ```text
//! open link -> unwrap Sphinx -> replay check -> seal link -> timing wheel
//!                                            \-> last hop
//! ```
//!
//! A packet is sealed before it is held, not after. Its bytes are still in cache then, and a held
//! packet needs no key, so nothing that happens to epochs or clocks can disturb it.

mod steps;
#[cfg(test)]
mod tests;

use std::time::Duration;

use arrayvec::ArrayVec;
use loopmix_crypto::{Geometry, Kernel, SecureRng, Unwrapper};
use loopmix_os::{Frame, FramePool};
use loopmix_timing_wheel::Wheel;
use rand::Rng;

use self::steps::Routing;
use super::backend::BATCH;
use super::counters::Counters;
use super::drop_reason::DropReason;
use super::snapshot::{LiveEpoch, Snapshot};
use super::time::Moment;

type Batch<T> = ArrayVec<T, BATCH>;

/// What the worker lends the pipeline for one call.
pub(crate) struct Context<'a> {
    pub(crate) pool: &'a mut FramePool,
    pub(crate) snapshot: &'a Snapshot,
    pub(crate) counters: &'a Counters,
}

/// A frame whose link is open and whose Sphinx layer is not.
struct Packet<'a> {
    frame: Frame,
    epoch: &'a LiveEpoch,
    arrival: Moment,
}

/// One worker's state between receiving and sending.
pub(crate) struct Pipeline {
    geometry: Geometry,
    unwrapper: Unwrapper,
    wheel: Wheel<Frame>,
    rng: SecureRng,
}

impl Pipeline {
    pub(crate) fn new(kernel: Kernel, geometry: Geometry, capacity: usize, now: Moment) -> Self {
        Self {
            geometry,
            unwrapper: Unwrapper::new(kernel, geometry),
            wheel: Wheel::new(capacity, now.tick_before()),
            rng: SecureRng::new(),
        }
    }

    /// Takes all of `frames`, at most a batch. Each ends up held, delivered or dropped.
    pub(crate) fn take_in(&mut self, frames: &mut Vec<Frame>, arrival: Moment, cx: &mut Context) {
        let mut packets = Batch::new();
        for mut frame in frames.drain(..) {
            let admitted = self.shed_load(packets.len(), cx.snapshot);
            match admitted.and_then(|()| self.open_link(cx.pool.datagram(&mut frame), cx.snapshot))
            {
                Ok(epoch) => packets.push(Packet { frame, epoch, arrival }),
                Err(reason) => cx.discard(frame, reason),
            }
        }
        while let Some((epoch, mut packets)) = steps::take_one_epoch(&mut packets) {
            let outcomes = self.unwrap_sphinx(epoch, &mut packets, cx.pool);
            let routings = steps::replay_check(epoch, &outcomes);
            for (packet, routing) in packets.into_iter().zip(routings) {
                self.route(packet, routing, cx);
            }
        }
    }

    fn route(&mut self, packet: Packet, routing: Routing, cx: &mut Context) {
        let Packet { mut frame, epoch, arrival } = packet;
        match routing {
            Routing::Forward { next, delay } => {
                match self.seal_link(epoch, &next, &mut frame, cx.pool) {
                    Ok(()) => self.hold(frame, arrival.plus(delay), cx),
                    Err(reason) => cx.discard(frame, reason),
                }
            }
            Routing::Final { destination } => match steps::last_hop(epoch, destination) {
                Ok(()) => cx.delivered(frame),
                Err(reason) => cx.discard(frame, reason),
            },
            Routing::Drop(reason) => cx.discard(frame, reason),
        }
    }

    fn hold(&mut self, frame: Frame, deadline: Moment, cx: &mut Context) {
        if let Err(frame) = self.wheel.insert(deadline.tick_after(), frame) {
            cx.discard(frame, DropReason::PoolFull);
        }
    }

    /// Moves up to `room` due frames to `due`. Those of one tick come in random order.
    pub(crate) fn release(&mut self, now: Moment, room: usize, due: &mut Vec<Frame>) {
        while due.len() < room
            && let Some((_, frame)) = self.wheel.pop_due(now.tick_before(), || self.rng.next_u32())
        {
            due.push(frame);
        }
    }

    /// How long [`release`](Self::release) can wait, if anything is held.
    pub(crate) fn idle_for(&self, now: Moment) -> Option<Duration> {
        self.wheel.next_deadline().map(|tick| Moment::start_of(tick).since(now))
    }

    pub(crate) fn held(&self) -> usize {
        self.wheel.len()
    }
}

impl Context<'_> {
    fn discard(&mut self, frame: Frame, reason: DropReason) {
        self.counters.dropped(reason).add(1);
        self.pool.release(frame);
    }

    fn delivered(&mut self, frame: Frame) {
        self.counters.delivered.add(1);
        self.pool.release(frame);
    }
}
