//! Checks the captured packets after a run: which each one is, and if it is intact and on time.

use std::time::{Duration, SystemTime};

use anyhow::Result;
use hdrhistogram::Histogram;
use loopmix_crypto::{Geometry, Kernel, MAX_BATCH, Outcome, Unwrapper, open_payload};

use super::{Capture, Path};
use crate::Observer;
use crate::observer::on_all_cores;

/// A header's MAC does not cover the payload, so the shortest one will do in its place.
const SHORTEST_PAYLOAD: usize = 33;

/// An arrival's packet number, or `None` if it is not a packet of ours.
type Number = Option<usize>;

#[derive(Debug)]
pub(crate) struct Audit {
    /// Packets of the sample that gave the right plaintext.
    pub(crate) verified: usize,
    /// Arrivals that failed a check, or had arrived before.
    pub(crate) wrong: usize,
    /// Packets that arrived less than their delay after they were sent.
    pub(crate) early: usize,
    /// How late the other packets were, in nanoseconds.
    pub(crate) lateness: Histogram<u64>,
    /// Of the packets that were due when the last one was sent, the share that had arrived by then.
    pub(crate) pace: f64,
}

impl Audit {
    /// `sent` and `delays` are by packet number.
    ///
    /// A packet's time in `sent` precedes its arrival at the router, and its time in `capture`
    /// follows its departure. So it counts as early only if the router really sent it too soon.
    pub(crate) fn new(
        path: &Path,
        sent: &[SystemTime],
        delays: &[Duration],
        capture: &Capture,
        observer: &dyn Observer,
    ) -> Result<Self> {
        let numbers = identify(path, capture, observer)?;
        let intact = verify_sample(path, capture, observer)?;
        let mut audit = Self {
            verified: 0,
            wrong: capture.refused,
            early: 0,
            lateness: Histogram::new(3)?,
            pace: pace(sent, delays, &capture.times),
        };
        let mut awaited = vec![true; sent.len()];
        for (arrival, (number, time)) in numbers.into_iter().zip(&capture.times).enumerate() {
            let sampled = arrival.is_multiple_of(capture.stride);
            let number = number
                .filter(|&number| awaited.get_mut(number).is_some_and(std::mem::take))
                .filter(|&number| !sampled || intact[arrival / capture.stride] == Some(number));
            let Some(number) = number else {
                audit.wrong += 1;
                continue;
            };
            audit.verified += usize::from(sampled);
            match time.duration_since(sent[number] + delays[number]) {
                Ok(lateness) => audit.lateness.record(lateness.as_nanos() as u64)?,
                Err(_) => audit.early += 1,
            }
        }
        Ok(audit)
    }
}

/// The share of the packets due by the end of the load that had arrived by then. It exposes an
/// overloaded router that queues the excess, and so loses nothing in a short trial.
fn pace(sent: &[SystemTime], delays: &[Duration], arrivals: &[SystemTime]) -> f64 {
    let Some(&end) = sent.last() else { return 1.0 };
    let due = sent.iter().zip(delays).filter(|&(&time, &delay)| time + delay < end).count();
    let arrived = arrivals.iter().filter(|&&time| time <= end).count();
    if due == 0 { 1.0 } else { (arrived as f64 / due as f64).min(1.0) }
}

/// Unwraps every header with the next hop's key.
fn identify(path: &Path, capture: &Capture, observer: &dyn Observer) -> Result<Vec<Number>> {
    let stub = Geometry::new(path.geometry.hops(), SHORTEST_PAYLOAD)?;
    let mut numbers = vec![None; capture.times.len()];
    let batches = capture.headers.chunks(MAX_BATCH * stub.header_bytes());
    on_all_cores(observer, "checking headers", batches.zip(numbers.chunks_mut(MAX_BATCH)), || {
        let mut unwrapper = path.unwrapper(Kernel::best(), stub);
        move |(headers, numbers): (&[u8], &mut [Number])| {
            let mut packets = Vec::new();
            for header in headers.chunks(stub.header_bytes()) {
                packets.extend_from_slice(header);
                packets.extend([0; SHORTEST_PAYLOAD]);
            }
            let outcomes = unwrap_at(path, 0, &mut unwrapper, stub, &mut packets);
            for (number, outcome) in numbers.iter_mut().zip(outcomes) {
                *number = number_in(path, outcome);
            }
            Ok(())
        }
    })?;
    Ok(numbers)
}

/// Takes each sampled packet through all remaining hops, and returns the numbers of intact ones.
fn verify_sample(path: &Path, capture: &Capture, observer: &dyn Observer) -> Result<Vec<Number>> {
    let geometry = path.geometry;
    let bytes = path.geometry.packet_bytes();
    let mut numbers = vec![None; capture.sample.len() / bytes];
    let batches = capture.sample.chunks(MAX_BATCH * bytes).zip(numbers.chunks_mut(MAX_BATCH));
    on_all_cores(observer, "verifying the sample", batches, || {
        let mut unwrapper = path.unwrapper(Kernel::best(), geometry);
        move |(packets, numbers): (&[u8], &mut [Number])| {
            let mut packets = packets.to_vec();
            let [first, _, _, last] = [0, 1, 2, 3]
                .map(|hop| unwrap_at(path, hop, &mut unwrapper, geometry, &mut packets));
            for (i, packet) in packets.chunks(bytes).enumerate() {
                let message = open_payload(&packet[geometry.header_bytes()..])
                    .filter(|_| matches!(last[i], Outcome::Final { .. }));
                numbers[i] = number_in(path, first[i])
                    .filter(|&number| message == Some(&path.message(number)));
            }
            Ok(())
        }
    })?;
    Ok(numbers)
}

/// Unwraps a batch as the node `hop` places after the sink would.
fn unwrap_at(
    path: &Path,
    hop: usize,
    unwrapper: &mut Unwrapper,
    geometry: Geometry,
    packets: &mut [u8],
) -> [Outcome; MAX_BATCH] {
    let mut packets: Vec<_> = packets.chunks_mut(geometry.packet_bytes()).collect();
    let mut outcomes = [Outcome::default(); MAX_BATCH];
    unwrapper.unwrap(&path.after[hop].sphinx, &mut packets, &mut outcomes);
    outcomes
}

fn number_in(path: &Path, at_sink: Outcome) -> Number {
    path.delay_before(1, at_sink)?.as_micros().try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_router_that_loses_nothing_but_queues_does_not_keep_pace() {
        let at = |micros: u64| SystemTime::UNIX_EPOCH + Duration::from_micros(micros);
        let sent = Vec::from_iter((0..1000).map(|packet| at(1000 * packet)));
        let delays = [Duration::from_millis(300); 1000];
        let leaving_every = |gap: u64| (0..1000).map(move |packet| at(300_100 + gap * packet));
        assert_eq!(pace(&sent, &delays, &Vec::from_iter(leaving_every(1000))), 1.0);
        let third = pace(&sent, &delays, &Vec::from_iter(leaving_every(3000)));
        assert!((0.33..0.34).contains(&third), "{third}");
    }
}
