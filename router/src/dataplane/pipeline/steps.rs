//! The pipeline's steps after the fair queue, in the order that a packet meets them.

use std::time::Duration;

use loopmix_crypto::{Outcome, Rejection, ReplayTag, open_payload};
use loopmix_os::{Frame, FramePool, prefetch};
use loopmix_protocol::link::{self, Kind, Label, SenderId};
use loopmix_protocol::loops::LoopId;
use loopmix_protocol::user::{Content, MailboxId};
use loopmix_protocol::{Destination, Epoch, NodeId};

use super::{Batch, Context, Packet, Pipeline, Source};
use crate::dataplane::backend::BATCH;
use crate::dataplane::drop_reason::DropReason;
use crate::dataplane::last_hop::Mail;
use crate::dataplane::loop_channel::ReturnedLoop;
use crate::dataplane::onward::Onward;
use crate::dataplane::replay::Verdict;
use crate::dataplane::snapshot::LiveEpoch;

/// Where a packet goes once its layer is off.
#[derive(Clone, Copy)]
pub(super) enum Routing {
    Forward { next: SenderId, delay: Duration },
    Final(FinalHop),
    Drop(DropReason),
}

/// What the last routing block says.
#[derive(Clone, Copy)]
pub(super) struct FinalHop {
    destination: Option<Destination>,
    identifier: [u8; 16],
}

impl Pipeline {
    /// No more than the pool has room for. If it has none, a batch is dropped here, before the costly
    /// cryptography. Packets are spread evenly, so this worker's pool stands for all of them.
    pub(super) fn next_batch(&mut self, cx: &mut Context) -> Batch<Packet> {
        let room = self.delay_pool.room();
        let size = self.gathering.batch_size(self.fair_queue.len());
        let waiting = std::iter::from_fn(|| self.fair_queue.pop()).take(size);
        if room > 0 {
            return waiting.take(room).collect();
        }
        waiting.for_each(|packet| cx.discard(packet.frame, DropReason::PoolFull));
        Batch::new()
    }

    /// Each outcome has the tag by which the epoch's filter knows its packet.
    pub(super) fn unwrap_sphinx(
        &mut self,
        epoch: &LiveEpoch,
        packets: &mut [Packet],
        pool: &FramePool,
    ) -> Batch<Outcome> {
        let mut outcomes: Batch<_> = packets.iter().map(|_| Outcome::default()).collect();
        let mut bodies: Batch<_> =
            packets.iter_mut().map(|packet| link::body(pool.datagram(&mut packet.frame))).collect();
        // A packet that has waited in a long queue has left the cache.
        bodies.iter().for_each(|body| prefetch(*body));
        let format = epoch.topology.parameters().format;
        let tags: Batch<_> =
            bodies.iter().map(|body| epoch.filter.tag_before_unwrap(format, body)).collect();
        self.unwrapper.set_format(format);
        self.unwrapper.unwrap(&epoch.secrets.sphinx, &mut bodies, &mut outcomes);
        for (outcome, tag_before_unwrap) in outcomes.iter_mut().zip(tags) {
            if let Outcome::Forward { tag, .. } | Outcome::Final { tag, .. } = outcome {
                *tag = tag_before_unwrap.unwrap_or(*tag);
            }
        }
        outcomes
    }

    /// The packet names a node; only the topology can turn that into an address.
    pub(super) fn seal_link(&mut self, frame: &mut Frame, cx: &Context) -> Result<(), DropReason> {
        let datagram = cx.pool.datagram(frame);
        prefetch(datagram);
        let Onward { next, epoch } = Onward::read(datagram).ok_or(DropReason::WrongSize)?;
        let (header, hop) = cx.snapshot.link_to(next, epoch).ok_or(DropReason::UnknownEpoch)?;
        header.seal(Label::new(Kind::Node, epoch), &hop.key, &mut self.rng, datagram);
        cx.pool.set_peer(frame, hop.address);
        Ok(())
    }

    pub(super) fn end_path(
        &self,
        epoch: &LiveEpoch,
        packet: &mut Packet,
        FinalHop { destination, identifier }: FinalHop,
        cx: &mut Context,
    ) -> Result<(), DropReason> {
        let payload =
            &mut link::body(cx.pool.datagram(&mut packet.frame))[self.geometry.header_bytes()..];
        let destination = match destination {
            // What a user sends must cross the mixes before it may end anywhere.
            _ if packet.source != Source::Node => None,
            Some(Destination::InPayload) => take_destination(payload),
            other => other,
        };
        // A node that ruins payloads blocks mail as well as one that drops packets.
        let intact = || open_payload(payload).ok_or(DropReason::BadPayload);
        let (mailbox, content) = match destination {
            Some(Destination::Drop) if cx.last_hop.is_some() => return Ok(()),
            Some(Destination::Loop) => {
                intact()?;
                let back = ReturnedLoop { id: LoopId(identifier), arrival: packet.arrival };
                cx.loop_channel.returned.push(back).map_err(|_| DropReason::HandoffFull)?;
                return Ok(());
            }
            Some(Destination::Mailbox(mailbox)) => intact().map(|_| (mailbox, Content::Mail))?,
            Some(Destination::Reply(mailbox)) => (mailbox, Content::Reply),
            _ => return Err(DropReason::BadDestination),
        };
        let last_hop = cx.last_hop.as_mut().ok_or(DropReason::BadDestination)?;
        last_hop.deliver(&mailbox, Mail { content, identifier, payload }, packet.arrival, epoch)
    }
}

/// Reads the destination at the start of a payload, and puts back the zeros that a recipient expects
/// there. A garbled payload gives a random mailbox, which nobody has.
fn take_destination(payload: &mut [u8]) -> Option<Destination> {
    Some(match MailboxId(std::mem::take(payload.first_chunk_mut()?)) {
        MailboxId::NOBODY => Destination::Drop,
        mailbox => Destination::Mailbox(mailbox),
    })
}

/// Splits off the packets of one epoch, since a batch is unwrapped under one key.
pub(super) fn take_one_epoch(packets: &mut Batch<Packet>) -> Option<(Epoch, Batch<Packet>)> {
    let epoch = packets.first()?.epoch;
    let (same, others) = packets.drain(..).partition(|packet| packet.epoch == epoch);
    *packets = others;
    Some((epoch, same))
}

/// Only packets whose MAC has passed have a tag, so forgeries cannot fill or poison the filter.
pub(super) fn replay_check(epoch: &LiveEpoch, outcomes: &[Outcome]) -> Batch<Routing> {
    let tags: Batch<ReplayTag> = outcomes.iter().filter_map(tag_of).collect();
    let verdicts = &mut [Verdict::Full; BATCH][..tags.len()];
    epoch.filter.admit(&tags, verdicts);
    let mut verdicts = verdicts.iter();
    let judge = |outcome| match tag_of(outcome).and_then(|_| verdicts.next()) {
        Some(Verdict::Replay) => Routing::Drop(DropReason::Replay),
        Some(Verdict::Full) => Routing::Drop(DropReason::FilterFull),
        Some(Verdict::Fresh) | None => routing_of(outcome, epoch),
    };
    outcomes.iter().map(judge).collect()
}

fn tag_of(outcome: &Outcome) -> Option<ReplayTag> {
    match *outcome {
        Outcome::Forward { tag, .. } | Outcome::Final { tag, .. } => Some(tag),
        Outcome::Rejected(_) => None,
    }
}

fn routing_of(outcome: &Outcome, epoch: &LiveEpoch) -> Routing {
    match *outcome {
        Outcome::Forward { address, delay_ns, .. } => match Duration::from_nanos(delay_ns) {
            delay if delay > epoch.topology.parameters().max_delay => {
                Routing::Drop(DropReason::ExcessiveDelay)
            }
            delay => match epoch.next_hop(&NodeId(address)) {
                Some(next) => Routing::Forward { next, delay },
                None => Routing::Drop(DropReason::BadNextHop),
            },
        },
        Outcome::Final { destination, identifier, .. } => {
            Routing::Final(FinalHop { destination: Destination::decode(&destination), identifier })
        }
        Outcome::Rejected(rejection) => Routing::Drop(match rejection {
            Rejection::Size => DropReason::WrongSize,
            Rejection::LowOrderPoint => DropReason::LowOrderPoint,
            Rejection::Flag => DropReason::UnknownFlag,
            Rejection::Version => DropReason::UnknownVersion,
            Rejection::Mac => DropReason::BadMac,
        }),
    }
}
