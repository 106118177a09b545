//! One worker's AF_XDP socket. A packet leaves in the frame that it came in.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use loopmix_crypto::SecureRng;
use loopmix_os::{
    Doorbell, Frame, FramePool, KernelClock, PreviousHop, ReturnPath, XdpSocket, wait_readable,
};
use loopmix_xdp_prog::{Arrival, HeaderTemplate, time_since_arrival};
use rand::RngExt;

use super::kernel_path::KernelPath;
use super::route_resolver::Routes;
use super::submitted::{Sort, Submitted};
use crate::dataplane::backend::{BATCH, Outgoing, Queue};
use crate::dataplane::counters::Counters;
use crate::dataplane::drop_reason::DropReason;
use crate::dataplane::watch::Subscriber;

/// Every worker draws from the same source ports, so a port does not tell which one sent a packet,
/// and the neighbour's NIC spreads our packets over its queues. They lie above the range from which
/// Linux gives ports to other programs. The count divides 2^16, so that each is equally likely.
pub(super) const FIRST_SOURCE_PORT: u16 = 61_440;
pub(super) const SOURCE_PORTS: u16 = 1024;

/// A frame cannot be taken back from the send ring, and some drivers leave it there while they have
/// no carrier. So this is the most that an outage can keep, and release at its end.
pub(super) const MOST_UNTAKEN: usize = 2 * BATCH;

const REMOVED: &str = "the network interface has been removed; restart the node when it is back";

pub(super) struct XdpQueue {
    socket: XdpSocket,
    kernel_path: Option<KernelPath>,
    routes: Subscriber<Routes>,
    doorbell: Arc<Doorbell>,
    rng: SecureRng,
    /// Without it, the stamps on arrivals cannot be trusted.
    clock: Option<KernelClock>,
    /// The send ring is stuck until the interface is up again.
    interface_down: bool,
    submitted: Submitted,
}

impl XdpQueue {
    pub(super) fn new(
        socket: XdpSocket,
        kernel_path: Option<KernelPath>,
        routes: Subscriber<Routes>,
        doorbell: Arc<Doorbell>,
    ) -> Self {
        Self {
            socket,
            kernel_path,
            routes,
            doorbell,
            rng: SecureRng::new(),
            clock: KernelClock::find(),
            interface_down: false,
            submitted: Submitted::new(MOST_UNTAKEN),
        }
    }

    /// How many more frames the send ring may have.
    fn ring_room(&mut self) -> usize {
        let allowed = if self.interface_down { 0 } else { MOST_UNTAKEN };
        self.socket.room().min(allowed.saturating_sub(self.socket.unflushed()))
    }

    /// Writes the frame's headers and queues it, or gives it back with the reason why not.
    fn submit(&mut self, mut frame: Frame, has_room: bool) -> Result<(), (Frame, DropReason)> {
        let pool = self.socket.pool();
        let peer = pool.peer(&frame);
        let datagram = pool.span(&frame);
        let Some(template) = self.routes.get().templates.get(&peer.ip()) else {
            return Err((frame, DropReason::NoRoute));
        };
        if !has_room {
            return Err((frame, DropReason::SendFailed));
        }
        let mut draw = [0; 2];
        self.rng.fill_bytes(&mut draw);
        let source_port = FIRST_SOURCE_PORT + u16::from_ne_bytes(draw) % SOURCE_PORTS;
        let Some(wire) = template.wrap(pool.bytes(&mut frame), datagram, source_port, peer.port())
        else {
            return Err((frame, DropReason::SendFailed));
        };
        self.socket.submit(frame, wire);
        self.submitted.push(Sort::Packet);
        Ok(())
    }

    /// Queues the datagrams of an answer for the neighbour that brought the pull, so that a user takes
    /// no lookup of a route. `None` means that some could not be queued.
    fn submit_answer(
        &mut self,
        answer: &mut Outgoing,
        PreviousHop { mac, vlan }: PreviousHop,
    ) -> Option<()> {
        let ReturnPath { peer, local, .. } = answer.path;
        let port = self.kernel_path.as_ref()?.port;
        let routes = self.routes.get();
        let vlan = vlan.or(routes.vlans.get(&local?).copied());
        let mut template = HeaderTemplate::new((routes.mac?, local?), (mac, peer.ip()), vlan)?;
        (self.ring_room() >= answer.count).then_some(())?;
        let mut identifier: u16 = self.rng.random();
        while answer.count > 0 {
            let pool = self.socket.pool();
            let mut frame = pool.take_for(answer.datagram_bytes, peer)?;
            (answer.write)(pool.datagram(&mut frame));
            identifier = identifier.wrapping_add(1);
            template.allow_fragments(identifier);
            let datagram = pool.span(&frame);
            let Some(wire) = template.wrap(pool.bytes(&mut frame), datagram, port, peer.port())
            else {
                pool.release(frame);
                return None;
            };
            self.socket.submit(frame, wire);
            self.submitted.push(Sort::Answer);
            answer.count -= 1;
        }
        Some(())
    }

    fn is_down(&self) -> bool {
        self.interface_down || self.routes.get().link_down
    }

    fn flush(&mut self, counters: &Counters) -> Result<()> {
        let flushed = self.socket.flush().context(REMOVED)?;
        self.submitted.count(&flushed, counters);
        self.interface_down = flushed.interface_down;
        Ok(())
    }
}

impl Queue for XdpQueue {
    fn pool(&mut self) -> &mut FramePool {
        self.socket.pool()
    }

    fn receive(&mut self, frames: &mut Vec<Frame>, counters: &Counters) -> Result<()> {
        self.routes.refresh();
        ensure!(!self.routes.get().interface_removed, REMOVED);
        self.flush(counters)?;
        if let Some(path) = &mut self.kernel_path
            && path.receive(self.socket.pool(), frames, counters)?
        {
            return Ok(());
        }
        // The clock is read once the frames are there, so that no stamp is later than it.
        let mut now = None;
        let serves_users = self.kernel_path.is_some();
        let received = self.socket.receive(BATCH, |pool, mut frame, wire| {
            match pool.bytes(&mut frame).get(wire.clone()).and_then(Arrival::parse) {
                Some(Arrival { source, destination, datagram }) => {
                    let datagram = wire.start + datagram.start..wire.start + datagram.end;
                    pool.describe(&mut frame, datagram, source);
                    if serves_users {
                        let previous_hop =
                            Arrival::previous_hop(&pool.bytes(&mut frame)[wire.clone()]);
                        pool.set_origin(&mut frame, destination, previous_hop);
                    }
                    if let Some(clock) = self.clock {
                        let now = *now.get_or_insert_with(|| clock.nanos());
                        let waited = time_since_arrival(&pool.bytes(&mut frame)[wire], now);
                        pool.set_waited(&mut frame, waited);
                    }
                    frames.push(frame);
                }
                None => {
                    counters.dropped(DropReason::BadFrame).add(1);
                    pool.release(frame);
                }
            }
        });
        counters.received.add(received);
        Ok(())
    }

    fn room(&mut self) -> usize {
        // Due packets are dropped during an outage. Kept, they would fill the pool and then leave
        // in one burst.
        let room = self.ring_room().min(BATCH);
        if self.is_down() { BATCH } else { room }
    }

    fn send(&mut self, frames: &mut Vec<Frame>, counters: &Counters) -> Result<()> {
        self.routes.refresh();
        let mut room = self.ring_room();
        for frame in frames.drain(..) {
            match self.submit(frame, room > 0) {
                Ok(()) => room -= 1,
                Err((frame, reason)) => {
                    counters.dropped(reason).add(1);
                    self.socket.pool().release(frame);
                }
            }
        }
        self.flush(counters)
    }

    fn can_answer(&mut self, count: usize) -> bool {
        self.is_down() || self.ring_room() >= count
    }

    fn answer(&mut self, mut answer: Outgoing, counters: &Counters) {
        match (answer.path.previous_hop, &mut self.kernel_path) {
            (None, Some(path)) => path.answers.send(answer, counters),
            (previous_hop, _) => {
                previous_hop.and_then(|previous_hop| self.submit_answer(&mut answer, previous_hop));
                counters.answers_lost.add(answer.count);
            }
        }
    }

    fn answers_in_flight(&self) -> usize {
        self.submitted.answers()
    }

    fn in_flight(&self) -> usize {
        self.socket.unflushed()
    }

    fn wait(&mut self, timeout: Duration) -> Result<()> {
        let doorbell = self.doorbell.as_fd();
        let kernel = self.kernel_path.as_ref().map_or(doorbell, |path| path.answers.socket.as_fd());
        let [_, rang, has_fragments] =
            wait_readable([self.socket.as_fd(), doorbell, kernel], timeout)
                .context("cannot wait for packets")?;
        self.kernel_path.iter_mut().filter(|_| has_fragments).for_each(KernelPath::note_readable);
        if rang {
            self.doorbell.clear();
        }
        Ok(())
    }
}
