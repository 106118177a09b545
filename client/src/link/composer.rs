//! Builds the datagram for each scheduled send: a mail fragment, a loop, drop cover or a pull.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use loopmix_crypto::{Builder, Geometry, Kernel, Letter, SecureRng};
use loopmix_loops::LoopId;
use loopmix_protocol::link::{self, Header, Kind};
use loopmix_protocol::user::{Direction, Pull};
use loopmix_protocol::{Address, Destination, Node, Path, Position, Topology};
use loopmix_threads::lock;
use rand::RngExt;

use super::EpochKey;
use super::schedule::Stream;
use crate::keys::Keys;
use crate::mail::fragment::Fragment;
use crate::shared::State;
use crate::status::Loss;
use crate::store::outbox::{Outgoing, Route};

/// How many recent pulls may be answered. An answer to an older one is dropped as a replay.
const PULLS_REMEMBERED: usize = 32;

/// A loop counts as lost after its delays, three pull intervals and this margin.
const LOOP_SLACK: Duration = Duration::from_secs(2);

pub(super) struct Datagram {
    pub(super) due: Instant,
    pub(super) to: SocketAddr,
    pub(super) bytes: Vec<u8>,
    pub(super) is_packet: bool,
    pub(super) carries: Option<Outgoing>,
}

pub(super) struct Composer {
    keys: Arc<Keys>,
    geometry: Geometry,
    builder: Builder,
    link_key: EpochKey,
    rng: SecureRng,
}

impl Composer {
    pub(super) fn new(keys: Arc<Keys>, geometry: Geometry, rng: SecureRng) -> Self {
        let builder = Builder::new(Kernel::best(), geometry);
        Self { keys, geometry, builder, link_key: EpochKey::new(Direction::Up), rng }
    }

    /// `None` means that `topology` does not list our provider.
    pub(super) fn compose(
        &mut self,
        (due, stream): (Instant, Stream),
        topology: &Topology,
        state: &Mutex<State>,
    ) -> Option<Datagram> {
        let provider = topology.provider(&self.keys.address.provider)?;
        let mut bytes = vec![0; link::datagram_bytes(self.geometry)];
        let body = link::body(&mut bytes);
        let mut carries = None;
        let filled = match stream {
            Stream::Pull => self.write_pull(&mut lock(state), body),
            Stream::Loop => self.write_loop(due, topology, state, body),
            Stream::Drop => None,
            Stream::Payload => {
                carries = next_fragment(&mut lock(state), topology, due);
                carries.as_ref().and_then(|outgoing| self.write_fragment(outgoing, topology, body))
            }
        };
        if filled.is_none() {
            let last = topology.draw_node(Position::PROVIDER, &mut self.rng);
            self.write_packet(topology, last, Destination::Drop, &[], body)?;
        }
        let kind = if stream == Stream::Pull { Kind::Pull } else { Kind::UserPacket };
        let header = Header::new(kind, topology.epoch(), self.keys.account.sender());
        header.seal(self.link_key.get(&self.keys, topology)?, &mut self.rng, &mut bytes);
        Some(Datagram {
            due,
            to: provider.address,
            bytes,
            is_packet: stream != Stream::Pull,
            carries,
        })
    }

    fn write_pull(&mut self, state: &mut State, body: &mut [u8]) -> Option<()> {
        let number = self.rng.random();
        let mut receipts = std::mem::take(&mut state.receipts);
        // If a receipt is left out or lost, the provider only sends that mail again.
        receipts.truncate(Pull::most_receipts(self.geometry));
        state.pulls.push_back(number);
        state.pulls.drain(..state.pulls.len().saturating_sub(PULLS_REMEMBERED));
        Pull { number, cookie: state.cookie, receipts }.write(body);
        Some(())
    }

    /// A loop is mail to ourselves, so our provider cannot tell it from any other.
    fn write_loop(
        &mut self,
        due: Instant,
        topology: &Topology,
        state: &Mutex<State>,
        body: &mut [u8],
    ) -> Option<()> {
        let id = LoopId::generate(&mut self.rng);
        let us = self.keys.address;
        let sealed = Fragment::of_loop(id.0).seal(&us.key, self.geometry, &mut self.rng)?;
        let delay = self.write_mail(&us, &sealed, topology, body)?;
        let pulls = 3 * topology.parameters().clients.pull_interval;
        lock(state).loops.sent(id, due + delay + pulls + LOOP_SLACK, due);
        Some(())
    }

    fn write_fragment(
        &mut self,
        outgoing: &Outgoing,
        topology: &Topology,
        body: &mut [u8],
    ) -> Option<()> {
        match &outgoing.route {
            Route::To(address) => {
                self.write_mail(address, &outgoing.body, topology, body).map(drop)
            }
            Route::Through(slot) => {
                slot.write_packet(topology.epoch(), &outgoing.body, body, &mut self.rng)
            }
        }
    }

    fn write_mail(
        &mut self,
        to: &Address,
        sealed: &[u8],
        topology: &Topology,
        body: &mut [u8],
    ) -> Option<Duration> {
        let last = topology.provider(&to.provider)?;
        self.write_packet(topology, last, Destination::Mailbox(to.mailbox), sealed, body)
    }

    /// Draws a fresh path, and returns the sum of its delays.
    fn write_packet(
        &mut self,
        topology: &Topology,
        last: &Node,
        destination: Destination,
        message: &[u8],
        body: &mut [u8],
    ) -> Option<Duration> {
        let first = topology.provider(&self.keys.address.provider)?;
        let path = Path::across(topology, first, last, &mut self.rng);
        let destination = destination.encode();
        let identifier = self.rng.random();
        let letter = Letter { path: path.hops(), destination, identifier, message };
        self.builder.set_format(topology.parameters().format);
        self.builder.build(&mut self.rng, &[letter], &mut [body]).ok()?;
        Some(path.delay())
    }
}

/// Takes the first fragment that can be sent now. While the provider does not answer, mail stays
/// queued so that it is not lost, and cover is sent in its place.
fn next_fragment(state: &mut State, topology: &Topology, now: Instant) -> Option<Outgoing> {
    let epoch = topology.epoch();
    let is_expired = |next: &mut Outgoing| match &next.route {
        Route::Through(slot) => slot.last_epoch() < Some(epoch),
        _ => false,
    };
    while let Some(expired) = state.outbox.pop_front_if(is_expired) {
        state.to_delete.push(expired.id);
        state.count_loss(Loss::ReplyExpired);
    }
    let can_go = |outgoing: &Outgoing| match &outgoing.route {
        Route::To(address) => topology.provider(&address.provider).is_some(),
        Route::Through(slot) => slot.works_in(epoch),
    };
    let place = state.outbox.iter().position(can_go).filter(|_| state.is_connected(now))?;
    state.outbox.remove(place)
}
