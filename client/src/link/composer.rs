//! Builds the datagram for each scheduled send: a mail fragment, a loop, drop cover or a pull.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::SystemTime;

use loopmix_base::clock::Moment;
use loopmix_crypto::{Geometry, Kernel, SecureRng};
use loopmix_directory::Documents;
use loopmix_protocol::link::{self, Fraction, Header, Kind, Label, Link};
use loopmix_protocol::loops::LoopId;
use loopmix_protocol::user::{Direction, Pull};
use loopmix_protocol::{Parameters, Topology};
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::epoch_key::EpochKey;
use super::packet_writer::PacketWriter;
use super::schedule::Stream;
use super::state::State;
use crate::exchange::{Event, LOOP_SLACK, Outgoing};
use crate::keys::Keys;
use crate::mail::fragment::Fragment;

/// How many recent pulls may be answered. An answer to an older one is dropped as a replay.
const PULLS_REMEMBERED: usize = 32;

/// Loops stop once this many pulls' worth have been sent with no sign that the mailbox moves.
const UNFETCHED_PULLS: u32 = 3;

/// When a datagram is to leave, and in which stream.
#[derive(Clone, Copy)]
pub(super) struct Turn {
    pub(super) stream: Stream,
    pub(super) due: Moment,
    /// The same by the network's clock.
    pub(super) time: SystemTime,
}

/// A datagram for the provider. It is made a little ahead, so that its content cannot delay it.
pub struct Transmit {
    /// When to send it.
    pub due: Moment,
    /// The provider's address.
    pub to: SocketAddr,
    /// The UDP payload.
    pub bytes: Vec<u8>,
    pub(super) is_packet: bool,
    pub(super) carries: Option<Outgoing>,
}

pub(super) struct Composer {
    keys: Arc<Keys>,
    geometry: Geometry,
    writer: PacketWriter,
    link_key: EpochKey,
    rng: SecureRng,
}

impl Composer {
    pub(super) fn new(
        keys: Arc<Keys>,
        kernel: Kernel,
        geometry: Geometry,
        mut rng: SecureRng,
    ) -> Self {
        let writer = PacketWriter::new(
            keys.address.provider,
            kernel,
            geometry,
            SecureRng::from_seed(rng.random()),
        );
        Self { keys, geometry, writer, link_key: EpochKey::new(Direction::Up), rng }
    }

    /// `current` is the topology of the turn's time. `None` means that it lacks our provider.
    pub(super) fn compose(
        &mut self,
        turn: Turn,
        current: &Topology,
        documents: &Documents,
        state: &mut State,
    ) -> Option<Transmit> {
        let provider = current.provider(&self.keys.address.provider)?;
        let format = provider.link_format();
        // Mail uses the current epoch, so the cover that stands in for it must too. And version 1
        // would show an observer which packets are cover.
        let topology = match turn.stream {
            Stream::Loop | Stream::Drop if format.has_label() => {
                self.draw_epoch(turn.time, current, documents)
            }
            _ => current,
        };
        let label = self.label(turn, current.parameters(), topology);

        // Before a fragment is taken, which would otherwise be lost.
        self.link_key.get(&self.keys, current)?;

        let mut bytes = vec![0; link::datagram_bytes(self.geometry)];
        let body = link::body(&mut bytes);
        let mut carries = None;
        let filled = match turn.stream {
            Stream::Pull => self.write_pull(turn.due, state, body),
            Stream::Loop => {
                let first_delay = format.has_label().then_some(label.first_delay);
                let is_current = topology.epoch() == current.epoch();
                self.write_loop(turn.due, topology, (first_delay, is_current), state, body)
            }
            Stream::Drop => None,
            Stream::Payload => {
                carries = self.write_fragment(turn.due, topology, state, body);
                carries.as_ref().map(drop)
            }
        };
        if filled.is_none() {
            self.writer.drop_cover(topology, body)?;
        }

        let epoch = current.epoch();
        let sender = format.user_name(self.keys.account, epoch);
        let header = Header { format, link: Link::Client, epoch, sender };
        header.seal(label, self.link_key.get(&self.keys, current)?, &mut self.rng, &mut bytes);
        let is_packet = turn.stream != Stream::Pull;
        Some(Transmit { due: turn.due, to: provider.address, bytes, is_packet, carries })
    }

    fn label(&mut self, turn: Turn, link: &Parameters, topology: &Topology) -> Label {
        let start = link.epoch.start_of(link.epoch.epoch_at(turn.time));
        let parameters = topology.parameters();
        Label {
            kind: if turn.stream == Stream::Pull { Kind::Pull } else { Kind::UserPacket },
            epoch: topology.epoch(),
            first_delay: Fraction::new(parameters.draw_delay(&mut self.rng), parameters.max_delay),
            sent: Fraction::new(
                turn.time.duration_since(start).unwrap_or_default(),
                link.epoch.get(),
            ),
        }
    }

    /// Nodes see a packet's epoch, so one that was held past its epoch's end would stand out. Half
    /// of the cover therefore uses the other epochs that nodes accept, to their very ends.
    fn draw_epoch<'a>(
        &mut self,
        time: SystemTime,
        current: &'a Topology,
        documents: &'a Documents,
    ) -> &'a Topology {
        let is_other_valid = |topology: &&Topology| {
            topology.epoch() != current.epoch()
                && topology.parameters().validity(topology.epoch()).contains(&time)
                && topology.provider(&self.keys.address.provider).is_some()
        };
        let others = Vec::from_iter(documents.values().map(Arc::as_ref).filter(is_other_valid));
        let other = others.choose(&mut self.rng).copied();
        other.filter(|_| self.rng.random()).unwrap_or(current)
    }

    /// While little or nothing gets through, mail stays queued so that it is not lost, and cover is
    /// sent in its place.
    fn write_fragment(
        &mut self,
        due: Moment,
        topology: &Topology,
        state: &mut State,
        body: &mut [u8],
    ) -> Option<Outgoing> {
        if !state.is_connected(due) || state.is_blocked {
            return None;
        }
        let outgoing = state.ready.pop(topology)?;
        if self.writer.fragment(&outgoing, topology, body).is_none() {
            state.ready.remove(outgoing.id);
            state.events.push(Event::Unbuilt(outgoing.id, due));
            return None;
        }
        Some(outgoing)
    }

    fn write_pull(&mut self, due: Moment, state: &mut State, body: &mut [u8]) -> Option<()> {
        let number = self.rng.random();
        let mut receipts = std::mem::take(&mut state.receipts);
        // If a receipt is left out or lost, the provider only sends that mail again.
        receipts.truncate(Pull::most_receipts(self.geometry));
        state.pulls.push_back((number, due));
        state.pulls.drain(..state.pulls.len().saturating_sub(PULLS_REMEMBERED));
        Pull { number, cookie: state.cookie, receipts }.write(body);
        Some(())
    }

    /// A loop is mail to ourselves, so our provider cannot tell it from any other. One of another
    /// epoch may expire on its way, so it is only cover, and nobody waits for it.
    fn write_loop(
        &mut self,
        due: Moment,
        topology: &Topology,
        (first_delay, is_current): (Option<Fraction>, bool),
        state: &mut State,
        body: &mut [u8],
    ) -> Option<()> {
        let parameters = topology.parameters();
        // More loops would only fill the mailbox, and push real mail out.
        if state.unfetched_loops >= UNFETCHED_PULLS * u32::from(parameters.clients.pull_size) {
            return None;
        }
        let id = LoopId::generate(&mut self.rng);
        let us = self.keys.address;
        let sealed = Fragment::of_loop(id.0).seal(&us.key, self.geometry, &mut self.rng)?;
        let path = self.writer.mail(&us, &sealed, topology, body)?;
        let delay = first_delay.map_or(path.delay(), |first| {
            first.of(parameters.max_delay) + path.delay_after_first()
        });
        state.unfetched_loops += 1;
        if is_current {
            // Those from before the first answer say nothing of what mail will meet.
            if state.connected_until.is_some() {
                state.events.push(Event::LoopSent(due));
            }
            state.loops.sent(
                id,
                due.plus(delay + 3 * parameters.clients.pull_interval + LOOP_SLACK),
                due,
            );
        }
        Some(())
    }
}
