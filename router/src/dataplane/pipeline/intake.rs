//! From the receive ring to the fair queue: opening the link, and dropping junk and copies.

use loopmix_base::clock::Moment;
use loopmix_crypto::{LinkKey, ReplayTag};
use loopmix_os::{Frame, prefetch};
use loopmix_protocol::Echo;
use loopmix_protocol::link::{self, Header, Link};

use super::{Batch, Context, Packet, Pipeline, Source};
use crate::dataplane::drop_reason::DropReason;
use crate::dataplane::fair_queue::Flow;
use crate::dataplane::fingerprint::Probe;
use crate::dataplane::last_hop::Admission;
use crate::dataplane::snapshot::{LiveEpoch, Mode, Snapshot};
use crate::dataplane::stage::Stage;

/// Whom a datagram's header says that it is from.
enum Claimed<'a> {
    /// A node of the layer before.
    Node(Claim<'a>),
    /// A user, or anybody who wants an echo.
    User,
}

/// What it takes to open a neighbour's datagram, and where to look for an earlier sight of it.
struct Claim<'a> {
    header: Header,
    /// The epoch of the link key.
    link_epoch: &'a LiveEpoch,
    flow: Flow,
    key: &'a LinkKey,
    in_recent: Probe,
}

/// What a neighbour's datagram held.
struct Opened<'a> {
    epoch: &'a LiveEpoch,
    /// The packet's tag, if the epoch's filter takes one before the unwrap.
    tag: Option<ReplayTag>,
}

impl Pipeline {
    /// Takes all of `frames`, which are at most a batch. Those of neighbours that prove authentic
    /// and new wait in the fair queue. `now` must have been read after they were received.
    ///
    /// Each pass starts fetching what the next one reads, so that a batch's cache misses overlap.
    pub(crate) fn take_in(&mut self, frames: &mut Vec<Frame>, now: Moment, cx: &mut Context) {
        for frame in &mut *frames {
            prefetch(cx.pool.datagram(frame).get(..link::HEADER_BYTES).unwrap_or_default());
        }
        let mut claimed = Batch::new();
        let mut from_users = Batch::new();
        for mut frame in frames.drain(..) {
            let has_users = cx.last_hop.is_some();
            match self.read_header(cx.pool.datagram(&mut frame), cx.snapshot, has_users) {
                Ok(Claimed::Node(claim)) => claimed.push((frame, claim)),
                Ok(Claimed::User) => from_users.push(frame),
                Err(reason) => cx.discard(frame, reason),
            }
        }
        let mut authentic = Batch::new();
        let mut claimed = claimed.into_iter().peekable();
        while let Some((mut frame, claim)) = claimed.next() {
            if let Some((next, _)) = claimed.peek_mut() {
                prefetch(cx.pool.datagram(next));
            }
            match claim.open(cx.pool.datagram(&mut frame), cx.snapshot) {
                Ok(opened) => authentic.push((frame, claim, opened)),
                Err(reason) => cx.discard(frame, reason),
            }
        }
        let in_filter: Batch<_> = (authentic.iter())
            .map(|(_, _, Opened { epoch, tag })| tag.map(|tag| epoch.filter.probe_for(&tag)))
            .collect();
        // What the filter knows stays out of the cache of recent datagrams, so that copies of old
        // packets cannot flush it.
        for ((frame, claim, Opened { epoch, .. }), in_filter) in
            authentic.into_iter().zip(in_filter)
        {
            let is_replay = in_filter.is_some_and(|probe| epoch.filter.contains(probe));
            if is_replay || !claim.link_epoch.recent.insert(claim.in_recent, &mut self.rng) {
                cx.discard(frame, DropReason::Replay);
            } else {
                let epoch = epoch.topology.epoch();
                let arrival = now.minus(cx.pool.waited(&frame));
                self.queue(claim.flow, Packet { frame, epoch, arrival, source: Source::Node }, cx);
            }
        }
        if !from_users.is_empty() {
            (cx.ended)(Stage::OpenLink);
            self.take_from_users(from_users, now, cx);
            (cx.ended)(Stage::OpenUserLink);
        }
    }

    /// The header selects one key, so junk costs at most one AEAD check.
    fn read_header<'a>(
        &self,
        datagram: &[u8],
        snapshot: &'a Snapshot,
        has_users: bool,
    ) -> Result<Claimed<'a>, DropReason> {
        if matches!(snapshot.mode, Mode::Draining { .. } | Mode::Stopped) {
            return Err(DropReason::Draining);
        }
        if has_users && Echo::nonce_of(datagram).is_some() {
            return Ok(Claimed::User);
        }
        if datagram.len() != link::datagram_bytes(self.geometry) {
            return Err(DropReason::WrongSize);
        }
        let header = snapshot.header_of(datagram).ok_or(DropReason::BadLinkHeader)?;
        let link_epoch = snapshot.epoch(header.epoch).ok_or(DropReason::UnknownEpoch)?;
        if header.format.version() < link_epoch.topology.parameters().min_link_version {
            return Err(DropReason::OldLinkVersion);
        }
        if header.link == Link::Client {
            return has_users.then_some(Claimed::User).ok_or(DropReason::UnknownSender);
        }
        let (flow, key) = link_epoch.sender(header.sender).ok_or(DropReason::UnknownSender)?;
        if self.fair_queue.refuses(flow) {
            return Err(DropReason::Overload);
        }
        let in_recent = link_epoch.recent.probe_for(&datagram[..header.clear_bytes()]);
        Ok(Claimed::Node(Claim { header, link_epoch, flow, key, in_recent }))
    }

    /// A user's packet goes on in the frame that it came in.
    fn take_from_users(&mut self, mut frames: Batch<Frame>, now: Moment, cx: &mut Context) {
        let Some(last_hop) = &mut cx.last_hop else { return };
        let verdicts = last_hop.admit(&mut frames, cx.pool, cx.snapshot, now);
        for (frame, verdict) in frames.into_iter().zip(verdicts) {
            match verdict {
                Ok(Admission::Packet { epoch, first_delay }) => {
                    let arrival = now.minus(cx.pool.waited(&frame));
                    let source = Source::User { first_delay };
                    self.queue(Flow::USERS, Packet { frame, epoch, arrival, source }, cx);
                }
                Ok(Admission::Request) => cx.finish(frame, &cx.counters.delivered),
                Err(reason) => cx.discard(frame, reason),
            }
        }
    }

    fn queue(&mut self, flow: Flow, packet: Packet, cx: &mut Context) {
        if let Some(evicted) = self.fair_queue.push(flow, packet) {
            cx.discard(evicted.frame, DropReason::Overload);
        }
    }
}

impl Claim<'_> {
    /// Opens the seal of a datagram that is not a recent one's copy.
    fn open<'a>(
        &self,
        datagram: &mut [u8],
        snapshot: &'a Snapshot,
    ) -> Result<Opened<'a>, DropReason> {
        if self.link_epoch.recent.contains(self.in_recent) {
            return Err(DropReason::Replay);
        }
        link::open(self.key, datagram).map_err(|_| DropReason::BadSeal)?;
        let label = self.header.label(datagram).ok_or(DropReason::BadLinkHeader)?;
        let epoch = snapshot.epoch(label.epoch).ok_or(DropReason::EpochEdge)?;
        if label.epoch != self.header.epoch && epoch.sender(self.header.sender).is_none() {
            return Err(DropReason::UnknownSender);
        }
        let format = epoch.topology.parameters().format;
        Ok(Opened { epoch, tag: epoch.filter.tag_before_unwrap(format, link::body(datagram)) })
    }
}
