//! Benchmarks unwrapping alone, with no I/O, link encryption or replay filter.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use loopmix_crypto::stages::time_stages;
use loopmix_crypto::{Format, Geometry, Kernel, MAX_BATCH, Outcome, SecretKey, SecureRng};
use nix::time::ClockId;
use serde::Serialize;

use crate::bad_option::{check_payload, check_seconds, check_workers};
use crate::load::{MockNode, Path};
use crate::machine::Cores;
use crate::observer::{check_interrupt, join};
use crate::{Observer, Stages};

const ROUND: Duration = Duration::from_millis(200);
const CALIBRATION_BATCHES: usize = 24;
const STAGE_ROUNDS: usize = 20;
const MAX_PAYLOAD_BYTES: usize = 1 << 16;

/// What to measure.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The kernel to time.
    pub kernel: Kernel,
    /// The format of the packets.
    pub format: Format,
    /// How many threads unwrap at once, each on a core of its own.
    pub workers: usize,
    /// How long to measure.
    pub seconds: f64,
    /// The payload size of the five-hop packets.
    pub payload_bytes: usize,
}

impl Default for Options {
    fn default() -> Self {
        let payload_bytes = Geometry::DEFAULT.payload_bytes();
        Self {
            kernel: Kernel::best(),
            format: Format::Sphinx,
            workers: 1,
            seconds: 2.0,
            payload_bytes,
        }
    }
}

/// What was measured.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The kernel's name.
    pub kernel: &'static str,
    /// The packet format's name.
    pub format: &'static str,
    /// How many threads ran.
    pub workers: usize,
    /// The size of a packet.
    pub packet_bytes: usize,
    /// How many packets were unwrapped and checked in all rounds.
    pub packets: usize,
    /// One worker's time for a packet, in the median round.
    pub ns_per_packet: f64,
    /// The same in the fastest round.
    pub best_ns_per_packet: f64,
    /// The rate of all workers together, in the median round.
    pub packets_per_second: f64,
    /// The stages of unwrapping, each timed alone, at their best.
    pub stages_ns: Stages,
}

/// Runs the benchmark. The error is a [`BadOption`](crate::BadOption) if `options` are at fault.
pub fn run(options: &Options, observer: &dyn Observer) -> Result<Report> {
    let cores = Cores::usable()?;
    check_workers(options.workers, &cores)?;
    let duration = check_seconds(options.seconds)?;
    let geometry = check_payload(options.payload_bytes, MAX_PAYLOAD_BYTES)?;
    let cores = cores.place(options.workers).workers;
    let batch = Batch::build(options.kernel, geometry, options.format)?;

    let rounds = duration.div_duration_f64(ROUND).ceil() as usize;
    let mut rates = Vec::new();
    let mut packets = 0;
    for round in 1..=rounds {
        check_interrupt(observer)?;
        let start = Instant::now();
        let unwrapped = batch.repeat_on(&cores, start + duration / rounds as u32)?;
        rates.push(unwrapped as f64 / start.elapsed().as_secs_f64());
        packets += unwrapped;
        observer.progress("unwrapping", round, rounds);
    }
    rates.sort_by(f64::total_cmp);
    let median = rates[(rounds - 1) / 2];
    let best = rates[rounds - 1];
    let stages = time_stages(options.kernel, geometry, options.format, STAGE_ROUNDS).into_iter();
    let stages = stages.filter(|stage| !stage.name.starts_with("link"));
    let ns_per_packet = |rate: f64| 1e9 * options.workers as f64 / rate;
    Ok(Report {
        kernel: options.kernel.name(),
        format: options.format.name(),
        workers: options.workers,
        packet_bytes: geometry.packet_bytes(),
        packets,
        ns_per_packet: ns_per_packet(median),
        best_ns_per_packet: ns_per_packet(best),
        packets_per_second: median,
        stages_ns: Stages(stages.map(|stage| (stage.name.into(), stage.ns_per_packet)).collect()),
    })
}

/// The packets a second that one core unwraps at its best, which no router's worker can exceed.
/// It uses CPU time, so that a busy machine does not lower it.
pub(crate) fn calibrate(kernel: Kernel, geometry: Geometry, format: Format) -> Result<f64> {
    let batch = Batch::build(kernel, geometry, format)?;
    let mut unwrap = batch.worker();
    let cpu_time = || ClockId::CLOCK_THREAD_CPUTIME_ID.now().map(Duration::from);
    let mut times = Vec::new();
    for _ in 0..CALIBRATION_BATCHES {
        let start = cpu_time()?;
        unwrap()?;
        times.push(cpu_time()? - start);
    }
    // A coarse clock can make one batch seem far too fast, so the mean sets a lower limit.
    let mean = times.iter().sum::<Duration>() / CALIBRATION_BATCHES as u32;
    let best = times.into_iter().fold(mean, Duration::min).max(mean / 2);
    Ok(MAX_BATCH as f64 / best.as_secs_f64())
}

/// Distinct valid packets, and the outcomes that unwrapping them must give.
struct Batch {
    kernel: Kernel,
    path: Path,
    secret: SecretKey,
    delays: Vec<Duration>,
    packets: Vec<u8>,
}

impl Batch {
    fn build(kernel: Kernel, geometry: Geometry, format: Format) -> Result<Self> {
        let first = MockNode::generate(&mut SecureRng::new());
        let path = Path::generate(geometry, format, first.id, first.keys());
        let delays: Vec<_> = (0..MAX_BATCH as u64).map(Duration::from_micros).collect();
        let mut packets = vec![0; MAX_BATCH * geometry.packet_bytes()];
        let mut slices: Vec<_> = packets.chunks_mut(geometry.packet_bytes()).collect();
        path.builder()(0, &delays, &mut slices)?;
        Ok(Self { kernel, path, secret: first.sphinx, delays, packets })
    }

    /// A closure that unwraps a fresh copy of the batch, and checks every outcome.
    fn worker(&self) -> impl FnMut() -> Result<()> {
        let geometry = self.path.geometry;
        let mut unwrapper = self.path.unwrapper(self.kernel, geometry);
        let mut copy = self.packets.clone();
        move || {
            copy.copy_from_slice(&self.packets);
            let mut packets: Vec<_> = copy.chunks_mut(geometry.packet_bytes()).collect();
            let mut outcomes = [Outcome::default(); MAX_BATCH];
            unwrapper.unwrap(&self.secret, &mut packets, &mut outcomes);
            for (outcome, &delay) in outcomes.iter().zip(&self.delays) {
                let right = self.path.delay_before(0, *outcome) == Some(delay);
                ensure!(right, "the {} kernel gave {outcome:?} for a valid packet", self.kernel);
            }
            Ok(())
        }
    }

    /// Unwraps on each of `cores` until `end`, and returns the number of packets.
    fn repeat_on(&self, cores: &Cores, end: Instant) -> Result<usize> {
        let repeat = |core: Cores| {
            core.pin_this_thread()?;
            let mut unwrap = self.worker();
            let mut packets = 0;
            while packets == 0 || Instant::now() < end {
                unwrap()?;
                packets += MAX_BATCH;
            }
            Ok(packets)
        };
        thread::scope(|scope| {
            let threads: Vec<_> =
                cores.each().map(|core| scope.spawn(move || repeat(core))).collect();
            threads.into_iter().map(join).sum()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rejected_packet_fails_the_benchmark() {
        let mut batch = Batch::build(Kernel::best(), Geometry::DEFAULT, Format::Sphinx).unwrap();
        batch.worker()().unwrap();
        batch.packets[40] ^= 1;
        assert!(batch.worker()().unwrap_err().to_string().contains("Rejected(Mac)"));
    }
}
