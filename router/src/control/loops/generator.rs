//! Making loops, as a Poisson stream.
//!
//! Loops are made ahead of their time and wait in a worker's wheel. So their timing does not
//! depend on when the control thread runs, and they leave as any other packet does.

use std::time::Duration;

use loopmix_clock::Moment;
use loopmix_crypto::{Builder, Geometry, Kernel, Letter, SecureRng};
use loopmix_loops::LoopId;
use loopmix_protocol::link::{self, SenderId};
use loopmix_protocol::{Destination, NodeId, Path, Rate};
use rand::RngExt;

use crate::dataplane::loop_channel::OutgoingLoop;
use crate::dataplane::onward::Onward;
use crate::dataplane::snapshot::LiveEpoch;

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

    pub(super) fn make(&mut self, epoch: &LiveEpoch, rate: Rate, now: Moment) -> Vec<Loop> {
        let births = self.births(rate, now);
        let draw = |_| {
            let path = Path::around(&epoch.topology, &epoch.us, &mut self.rng);
            (path, LoopId::generate(&mut self.rng))
        };
        let trips: Vec<_> = births.iter().map(draw).collect();
        self.builder.set_format(epoch.topology.parameters().format);
        let datagrams = self.build(&trips);
        let finish = |((born, (path, id)), datagram): ((Moment, (Path, LoopId)), Vec<u8>)| {
            let mut through: Vec<_> = path.hops().iter().map(|hop| NodeId(hop.address)).collect();
            through.pop();
            let onward =
                Onward { next: SenderId::of(through.first()?), epoch: epoch.topology.epoch() };
            let deadline = born.plus(epoch.topology.parameters().draw_delay(&mut self.rng));
            let outgoing_loop = OutgoingLoop { onward, deadline };
            Some(Loop {
                id,
                born,
                expected: deadline.plus(path.delay()),
                through,
                outgoing_loop,
                datagram,
            })
        };
        births.into_iter().zip(trips).zip(datagrams).filter_map(finish).collect()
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

    fn build(&mut self, trips: &[(Path, LoopId)]) -> Vec<Vec<u8>> {
        let destination = Destination::Loop.encode();
        let letters: Vec<_> = trips
            .iter()
            .map(|(path, id)| Letter {
                path: path.hops(),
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
