//! From the receive ring to the fair queue: opening the link, and dropping junk and copies.

use loopmix_clock::Moment;
use loopmix_os::Frame;
use loopmix_protocol::link::{self, Header, Kind};

use super::{Batch, Context, Packet, Pipeline};
use crate::dataplane::backend::BATCH;
use crate::dataplane::drop_reason::DropReason;
use crate::dataplane::fair_queue::Flow;
use crate::dataplane::fingerprint::Probe;
use crate::dataplane::packet_channel::Full;
use crate::dataplane::provider_channel::{Admitted, ClientDatagram};
use crate::dataplane::snapshot::{LiveEpoch, Mode, Snapshot};

/// Whom a datagram is from.
enum Link<'a> {
    /// A node of the layer before.
    Node(Opened<'a>),
    /// A user, or so it says. Only the frontend has the keys to tell.
    User,
}

/// A datagram whose seal has passed, and where to look for an earlier sight of it.
struct Opened<'a> {
    epoch: &'a LiveEpoch,
    flow: Flow,
    in_recent: Probe,
    in_filter: Option<Probe>,
}

impl Pipeline {
    /// Takes all of `frames`, which are at most a batch. Those of neighbours that prove authentic
    /// and new wait in the fair queue. `now` must have been read after they were received.
    pub(crate) fn take_in(&mut self, frames: &mut Vec<Frame>, now: Moment, cx: &mut Context) {
        let mut authentic = Batch::new();
        for mut frame in frames.drain(..) {
            match self.open_link(cx.pool.datagram(&mut frame), cx.snapshot) {
                Ok(Link::Node(opened)) => authentic.push((frame, opened)),
                Ok(Link::User) => cx.pass_to_frontend(frame, now),
                Err(reason) => cx.discard(frame, reason),
            }
        }
        // By now the filter's lines have been fetched. What the filter knows stays out of the cache
        // of recent datagrams, so that copies of old packets cannot flush it.
        for (frame, Opened { epoch, flow, in_recent, in_filter }) in authentic {
            let is_replay = in_filter.is_some_and(|probe| epoch.filter.contains(probe));
            if is_replay || !epoch.recent.insert(in_recent, &mut self.rng) {
                cx.discard(frame, DropReason::Replay);
            } else {
                let epoch = epoch.topology.epoch();
                let arrival = now.minus(cx.pool.waited(&frame));
                self.queue(flow, Packet { frame, epoch, arrival, from_user: false }, cx);
            }
        }
    }

    /// The header selects one key, so junk costs at most one AEAD check.
    fn open_link<'a>(
        &self,
        datagram: &mut [u8],
        snapshot: &'a Snapshot,
    ) -> Result<Link<'a>, DropReason> {
        if matches!(snapshot.mode, Mode::Draining { .. } | Mode::Stopped) {
            return Err(DropReason::Draining);
        }
        if datagram.len() != link::datagram_bytes(self.geometry) {
            return Err(DropReason::WrongSize);
        }
        let header = Header::parse(datagram).ok_or(DropReason::BadLinkHeader)?;
        let epoch = snapshot.epoch(header.epoch).ok_or(DropReason::UnknownEpoch)?;
        match header.kind {
            Kind::Node => {}
            Kind::UserPacket | Kind::Pull => return Ok(Link::User),
            _ => return Err(DropReason::BadLinkHeader),
        }
        let (flow, key) = epoch.sender(header.sender).ok_or(DropReason::UnknownSender)?;
        if self.fair_queue.refuses(flow) {
            return Err(DropReason::Overload);
        }
        let in_recent = epoch.recent.probe_for(&datagram[..link::HEADER_BYTES]);
        if epoch.recent.contains(in_recent) {
            return Err(DropReason::Replay);
        }
        let packet = link::open(key, datagram).map_err(|_| DropReason::BadSeal)?;
        let tag = epoch.filter.tag_before_unwrap(packet);
        let in_filter = tag.map(|tag| epoch.filter.probe_for(&tag));
        Ok(Link::Node(Opened { epoch, flow, in_recent, in_filter }))
    }

    /// Takes the users' packets that the frontend has admitted, a bounded number of them.
    pub(super) fn take_from_users(&mut self, cx: &mut Context) {
        for _ in 0..4 * BATCH {
            let Some((admitted, datagram)) =
                cx.provider_channel.as_mut().and_then(|channel| channel.admitted.try_recv())
            else {
                return;
            };
            let Admitted { epoch, origin: ClientDatagram { peer, arrival } } = admitted;
            cx.counters.taken_over.add(1);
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
}

impl Context<'_> {
    fn pass_to_frontend(&mut self, mut frame: Frame, arrival: Moment) {
        let origin = ClientDatagram { peer: self.pool.peer(&frame), arrival };
        let datagram = self.pool.datagram(&mut frame);
        let channel = self.provider_channel.as_mut();
        match channel.map(|channel| channel.client_datagrams.try_send(origin, datagram)) {
            Some(Ok(())) => self.finish(frame, &self.counters.handed_over),
            Some(Err(Full)) => self.discard(frame, DropReason::HandoffFull),
            None => self.discard(frame, DropReason::UnknownSender),
        }
    }
}
