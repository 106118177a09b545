//! Checks the options, and sizes a run from them and from the machine.

use std::net::SocketAddr;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use loopmix_crypto::Geometry;
use loopmix_os::FrameSize;
use loopmix_protocol::{EpochLength, Parameters, Rate, link};

use super::options::Options;
use super::router::RouterSettings;
use crate::BadOption;
use crate::bad_option::{check_backend, check_payload, check_seconds, check_workers};
use crate::load::{Pace, Supply};
use crate::machine::{Cores, Placement, memory_budget};
use crate::unwrap::calibrate;

const LONGEST_MEAN_DELAY: Duration = Duration::from_secs(60);
/// Extra packets, in case the machine is faster during the run than during calibration.
const SUPPLY_MARGIN: f64 = 1.1;
/// The memory for a packet's delay, times, number and replay tag.
const BOOKKEEPING_BYTES: usize = 80;
const LARGEST_FRAME_BYTES: usize = 4096;
/// The work to keep queued at a saturated router. It must outlast a late wake-up of the generator.
const BACKLOG: Duration = Duration::from_millis(5);

#[derive(Clone, Debug)]
pub(crate) struct RunPlan {
    pub(crate) options: Options,
    pub(crate) duration: Duration,
    pub(crate) parameters: Parameters,
    pub(super) placement: Placement,
    /// How many packets there are to send.
    pub(crate) packets: usize,
    /// How many packets each worker can hold.
    pub(crate) held_packets: usize,
    /// The workers' total rate if they only unwrapped, which is an upper bound for forwarding.
    pub(crate) ceiling: f64,
}

impl RunPlan {
    /// For a router on this host.
    pub(crate) fn new(options: &Options) -> Result<Self> {
        let mut parameters = Parameters::default();
        parameters.geometry = Self::check(options)?;
        parameters.format = options.format;
        parameters.epoch = long_epoch(SystemTime::now());
        // The sink could not tell loops from wrong packets.
        parameters.loop_rate = Rate::ZERO;
        let core_ceiling = calibrate(options.kernel, parameters.geometry, parameters.format)?;
        let mut plan = Self::for_remote(options, parameters, options.workers, core_ceiling)?;
        plan.placement = Cores::usable()?.place(options.workers);
        Ok(plan)
    }

    /// For a router that leaves all of this host's cores to the load.
    pub(crate) fn for_remote(
        options: &Options,
        parameters: Parameters,
        workers: usize,
        core_ceiling: f64,
    ) -> Result<Self> {
        let options = Options { workers, ..options.clone() };
        let ceiling = core_ceiling * workers as f64;
        let (packets, held_packets) =
            sizes(&options, parameters.geometry, ceiling, memory_budget());
        let duration = check_seconds(options.seconds)?;
        let placement = Cores::usable()?.place(0);
        let mut plan =
            Self { options, duration, parameters, placement, packets, held_packets, ceiling };
        plan.set_mean_delay(plan.options.mean_delay);
        Ok(plan)
    }

    pub(crate) fn check(options: &Options) -> Result<Geometry> {
        Ok(check(options, &Cores::usable()?)?)
    }

    pub(crate) fn set_mean_delay(&mut self, mean: Duration) {
        self.parameters.mean_delay = mean;
        self.parameters.max_delay = Parameters::max_delay_for(mean);
    }

    /// This plan at a fixed rate.
    pub(crate) fn at_rate(&self, rate: f64) -> Self {
        let options = Options { rate: Some(rate), ..self.options.clone() };
        let (packets, held_packets) =
            sizes(&options, self.parameters.geometry, self.ceiling, memory_budget());
        Self { options, packets, held_packets, ..self.clone() }
    }

    /// This plan, limited to the packets in `supply`.
    pub(crate) fn within(&self, supply: &Supply) -> Self {
        Self { packets: self.packets.min(supply.len()), ..self.clone() }
    }

    /// The router that the options ask for, without an interface.
    pub(crate) fn router_settings(&self, listen: SocketAddr) -> RouterSettings {
        let Options { kernel, busy_poll, ref backend, .. } = self.options;
        let cores = Some(self.placement.workers.ids().into());
        RouterSettings {
            listen,
            backend: backend.clone(),
            interface: None,
            cores,
            kernel,
            busy_poll,
        }
    }

    pub(super) fn datagram_bytes(&self) -> usize {
        link::datagram_bytes(self.parameters.geometry)
    }

    /// The pace for a router whose receive queues have at least `queue_bytes`.
    pub(super) fn pace(&self, queue_bytes: usize) -> Pace {
        if let Some(per_second) = self.options.rate {
            return Pace::Fixed { per_second, poisson: self.options.poisson };
        }
        // Linux counts a datagram's whole allocation and its descriptor against the buffer.
        let fits = queue_bytes / (self.datagram_bytes().next_power_of_two() + 512);
        let workers = self.options.workers;
        let wanted = (self.ceiling * BACKLOG.as_secs_f64()) as usize / workers;
        let backlog = wanted.clamp(256, 1024).min(fits).max(32) * workers;
        let pause = Duration::from_secs_f64(backlog as f64 / self.ceiling / 8.0);
        Pace::Saturate { backlog, pause: pause.min(BACKLOG) }
    }

    /// How long the router's pool takes to come within 1% of its steady size.
    pub(super) fn warm_up(&self) -> Duration {
        (self.options.mean_delay * 5).max(self.duration.min(Duration::from_secs(1)) / 10)
    }

    /// A warning if the packets will not last for the time asked for.
    pub(crate) fn shortage(&self) -> Option<String> {
        let covered = self.packets as f64 / self.options.rate.unwrap_or(self.ceiling);
        (covered < self.options.seconds * 0.99).then(|| {
            format!(
                "there is memory for only {} packets, which may last only {covered:.2} s; the run \
                 ends early if they run out",
                self.packets
            )
        })
    }

    /// What will make this run differ from what the user may expect.
    pub(super) fn caveats(&self) -> Vec<String> {
        let mut caveats = Vec::from_iter(self.shortage());
        let rate = self.options.rate.unwrap_or(self.ceiling);
        if rate > self.ceiling {
            let ceiling = self.ceiling;
            caveats.push(format!(
                "expect drops: the workers can unwrap at most {ceiling:.0} packets/s"
            ));
        }
        if self.placement.shares_cores {
            caveats.push("no core is spare, so generator and sink compete with the router".into());
        }
        caveats
    }
}

fn check(options: &Options, cores: &Cores) -> Result<Geometry, BadOption> {
    check_backend(&options.backend)?;
    if options.rate.is_some_and(|rate| !(1.0..=1e8).contains(&rate)) {
        let problem = "must be from 1 to 100000000 packets a second; leave it out to saturate";
        return Err(BadOption::new("rate", problem));
    }
    if options.mean_delay > LONGEST_MEAN_DELAY {
        return Err(BadOption::new("mean-delay", "must be at most 1m"));
    }
    check_workers(options.workers, cores)?;
    let datagram = (0..LARGEST_FRAME_BYTES).rfind(|&size| FrameSize::for_datagram(size).is_some());
    let most = datagram.unwrap_or(0) - link::OVERHEAD - Geometry::DEFAULT.header_bytes();
    check_seconds(options.seconds)?;
    check_payload(options.payload_bytes, most)
}

/// How many packets to build, and how many each worker can hold, within `budget` bytes in all.
fn sizes(options: &Options, geometry: Geometry, ceiling: f64, budget: usize) -> (usize, usize) {
    let rate = options.rate.unwrap_or(ceiling * SUPPLY_MARGIN);
    // At saturation, the generator also keeps the router's queues filled.
    let ahead = if options.rate.is_some() { 0 } else { 1024 * options.workers };
    let wanted = (rate * options.seconds).ceil() as usize + ahead;

    let in_flight = rate.min(ceiling) * options.mean_delay.as_secs_f64().min(options.seconds);
    let held = (in_flight * 1.5) as usize / options.workers + 4096;
    let datagram_bytes = link::datagram_bytes(geometry);
    let frame =
        FrameSize::for_datagram(datagram_bytes).map_or(LARGEST_FRAME_BYTES, FrameSize::bytes);
    let held = held.min(budget / 2 / frame / options.workers);

    let packet = datagram_bytes + geometry.header_bytes() + BOOKKEEPING_BYTES;
    (wanted.min((budget - held * frame * options.workers) / packet), held)
}

/// An epoch length that leaves about a day of the present epoch, so that no run outlasts its keys.
pub(crate) fn long_epoch(now: SystemTime) -> EpochLength {
    let lengths = (86_400..87_400).filter_map(|seconds| EpochLength::try_from(seconds).ok());
    lengths.max_by_key(|length| length.end_of(length.epoch_at(now))).unwrap_or(EpochLength::DEFAULT)
}

#[cfg(test)]
mod tests {
    use std::time::UNIX_EPOCH;

    use super::*;

    #[test]
    fn a_run_never_starts_near_the_end_of_its_epoch() {
        for step in 0..300 {
            let now = UNIX_EPOCH + Duration::from_secs(1_799_971_199 + step * 1_234_567);
            let length = long_epoch(now);
            assert!(length.end_of(length.epoch_at(now)) > now + Duration::from_secs(12 * 3600));
        }
    }

    #[test]
    fn supply_and_pool_keep_within_the_budget() {
        let sized = |options| sizes(&options, Geometry::DEFAULT, 150_000.0, 1 << 30);
        let (packets, held) = sized(Options::default());
        assert!((495_000..497_000).contains(&packets), "3 s at 110% of the rate: {packets}");
        assert_eq!(held, 11_250 + 4096, "150% of the packets in flight, and a reserve");
        assert_eq!(sized(Options { rate: Some(1000.0), ..Options::default() }).0, 3000);

        let greedy =
            Options { seconds: 3600.0, mean_delay: LONGEST_MEAN_DELAY, ..Options::default() };
        let (packets, held) = sized(greedy);
        let packet_bytes = 1414 + 348 + BOOKKEEPING_BYTES;
        assert_eq!(held * 2048, 1 << 29, "the pool gets half of the budget");
        assert_eq!(packets, (1 << 29) / packet_bytes, "the supply gets the rest");
    }

    #[test]
    fn a_supply_that_falls_short_is_announced() {
        let announced = |seconds| {
            let plan = RunPlan::new(&Options { seconds, rate: Some(1e4), ..Options::default() });
            plan.unwrap().caveats().iter().any(|caveat| caveat.contains("may last only"))
        };
        assert!(announced(3600.0) && !announced(0.1));
    }
}
