//! Making loops, as a Poisson stream.
//!
//! Loops are made ahead of their time and wait in a worker's wheel. So their timing does not
//! depend on when the control thread runs, and they leave as any other packet does.

use std::time::Duration;

use loopmix_base::clock::Moment;
use loopmix_crypto::{Builder, Geometry, Kernel, Letter, SecureRng};
use loopmix_protocol::link::{self, SenderId};
use loopmix_protocol::loops::LoopId;
use loopmix_protocol::{Destination, Node, NodeId, Path, Rate, Topology};
use rand::RngExt;

use crate::dataplane::loop_channel::OutgoingLoop;
use crate::dataplane::onward::Onward;

const LOOKAHEAD: Duration = Duration::from_millis(200);

/// The other nodes of a new network get their first document a little sooner or later than we do.
const SETTLING: Duration = Duration::from_secs(1);

/// Keeps the control thread responsive even if it cannot build loops as fast as it is asked to.
const MOST_AT_ONCE: usize = 512;

pub(super) struct Loop {
    pub(super) id: LoopId,
    /// Its place in the Poisson stream. It then takes a delay here, like a packet that arrived.
    pub(super) born: Moment,
    /// When its delays are over.
    pub(super) expected: Moment,
    pub(super) through: Vec<NodeId>,
    pub(super) outgoing_loop: OutgoingLoop,
    pub(super) datagram: Vec<u8>,
}

struct Itinerary {
    born: Moment,
    /// At this node.
    first_delay: Duration,
    path: Path,
}

pub(crate) struct LoopGenerator {
    geometry: Geometry,
    builder: Builder,
    rng: SecureRng,
    /// How far the stream has been made.
    horizon: Option<Moment>,
}

impl LoopGenerator {
    pub(crate) fn new(kernel: Kernel, geometry: Geometry, rng: SecureRng) -> Self {
        Self { geometry, builder: Builder::new(kernel, geometry), rng, horizon: None }
    }

    /// Interrupts the stream.
    pub(super) fn rest(&mut self) {
        self.horizon = None;
    }

    pub(super) fn pick(&mut self, workers: usize) -> usize {
        self.rng.random_range(0..workers)
    }

    pub(super) fn rng(&mut self) -> &mut SecureRng {
        &mut self.rng
    }

    /// The stream's next loops, on paths that are drawn as a client draws them.
    pub(super) fn make(
        &mut self,
        topology: &Topology,
        us: &Node,
        rate: Rate,
        now: Moment,
    ) -> Vec<Loop> {
        let births = self.births(rate, now);
        if births.is_empty() {
            return Vec::new();
        }
        let draw = |born| Itinerary {
            born,
            first_delay: topology.parameters().draw_delay(&mut self.rng),
            path: Path::around(topology, us, &mut self.rng),
        };
        let itineraries = births.into_iter().map(draw).collect();
        self.finish(topology, itineraries)
    }

    /// A loop along `path` that leaves `now`.
    pub(super) fn make_probe(
        &mut self,
        topology: &Topology,
        path: Path,
        now: Moment,
    ) -> Option<Loop> {
        self.finish(topology, vec![Itinerary { born: now, first_delay: Duration::ZERO, path }])
            .pop()
    }

    fn finish(&mut self, topology: &Topology, itineraries: Vec<Itinerary>) -> Vec<Loop> {
        let name = |itinerary| (itinerary, LoopId::generate(&mut self.rng));
        let trips = Vec::from_iter(itineraries.into_iter().map(name));
        self.builder.set_format(topology.parameters().format);
        let datagrams = self.build(&trips);
        let finish = |((Itinerary { born, first_delay, path }, id), datagram)| {
            let mut through: Vec<_> = path.hops().iter().map(|hop| NodeId(hop.address)).collect();
            through.pop();
            let onward = Onward { next: SenderId::of(through.first()?), epoch: topology.epoch() };
            let deadline = born.plus(first_delay);
            let outgoing_loop = OutgoingLoop { onward, deadline };
            let expected = deadline.plus(path.delay());
            Some(Loop { id, born, expected, through, outgoing_loop, datagram })
        };
        trips.into_iter().zip(datagrams).filter_map(finish).collect()
    }

    /// The stream's points up to a little after `now`. A gap that reaches further is thrown away and
    /// drawn afresh next time, which a memoryless stream allows, so a new rate applies at once.
    fn births(&mut self, rate: Rate, now: Moment) -> Vec<Moment> {
        // Time lost to a stall is skipped, because making up for it would be a burst.
        let mut time = self.horizon.unwrap_or(now.plus(SETTLING)).max(now);
        let end = now.plus(LOOKAHEAD).max(time);
        self.horizon = Some(end);
        let next = || {
            time = time.plus(rate.draw_gap(&mut self.rng)?);
            (time < end).then_some(time)
        };
        let births: Vec<_> = std::iter::from_fn(next).take(MOST_AT_ONCE).collect();
        self.horizon = births.get(MOST_AT_ONCE - 1).copied().or(self.horizon);
        births
    }

    fn build(&mut self, trips: &[(Itinerary, LoopId)]) -> Vec<Vec<u8>> {
        let destination = Destination::Loop.encode();
        let letters: Vec<_> = trips
            .iter()
            .map(|(itinerary, id)| Letter {
                path: itinerary.path.hops(),
                destination,
                identifier: id.0,
                message: &[],
            })
            .collect();
        let mut datagrams = vec![vec![0; link::datagram_bytes(self.geometry)]; trips.len()];
        let mut packets: Vec<_> = datagrams.iter_mut().map(|bytes| link::body(bytes)).collect();
        if let Err(cause) = self.builder.build(&mut self.rng, &letters, &mut packets) {
            log::error!("cannot build loops: {cause}");
            datagrams.clear();
        }
        datagrams
    }
}
