//! Runs one trial (warm-up, steady load, drain), and takes snapshots of the router's counters.

use std::thread;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, ensure};
use loopmix_node::Status;
use loopmix_protocol::Epoch;

use super::plan::RunPlan;
use super::router::RouterUnderTest;
use crate::Observer;
use crate::load::{Capture, Generator, Pace, Path, Sink, Supply};
use crate::observer::{check_interrupt, join};

/// How long to wait for missing packets once the router holds none and nothing moves.
const IDLE_TIMEOUT: Duration = Duration::from_secs(2);
/// How long past the longest delay a router may hold a packet before the run ends without it.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(30);
const CLOCK_TOLERANCE: Duration = Duration::from_micros(20);

/// The router with its generator and sink.
pub(super) struct Endpoints<'a> {
    pub(super) router: &'a dyn RouterUnderTest,
    pub(super) generator: &'a Generator,
    pub(super) sink: &'a Sink,
    pub(super) path: &'a Path,
    pub(super) epoch: Epoch,
}

/// The router's counters at one moment.
#[derive(Clone)]
pub(super) struct Snapshot {
    pub(super) time: SystemTime,
    pub(super) status: Status,
}

impl Snapshot {
    fn take(endpoints: &Endpoints, observer: &dyn Observer) -> Result<Self> {
        Ok(Self { status: endpoints.router.status(observer)?, time: SystemTime::now() })
    }

    pub(super) fn dropped(&self) -> u64 {
        self.status.dropped.values().sum()
    }

    pub(super) fn cpu_seconds(&self) -> f64 {
        self.status.workers.iter().map(|worker| worker.cpu_seconds).sum()
    }
}

pub(super) struct Timeline {
    pub(super) start: Snapshot,
    /// Absent if the load stopped before the router had settled.
    pub(super) warm: Option<Snapshot>,
    pub(super) load_end: Snapshot,
    pub(super) drained: Snapshot,
}

pub(super) struct Run {
    /// When each packet was sent, by number.
    pub(super) sent: Vec<SystemTime>,
    pub(super) capture: Capture,
    pub(super) timeline: Timeline,
}

pub(super) fn measure(
    plan: &RunPlan,
    endpoints: &Endpoints,
    supply: &Supply,
    observer: &dyn Observer,
) -> Result<Run> {
    let mut capture = Capture::new(
        endpoints.path.outbound(endpoints.epoch)?,
        endpoints.path.geometry,
        plan.packets,
    );
    let clocks = Clocks::read();
    let (sent, timeline) = thread::scope(|scope| {
        let driver = scope.spawn(|| {
            plan.placement.others.pin_this_thread()?;
            drive(plan, endpoints, supply, observer)
        });
        let captured = thread::scope(|scope| {
            join(scope.spawn(|| {
                plan.placement.others.pin_this_thread()?;
                endpoints.sink.run(&mut capture, || driver.is_finished())
            }))
        });
        captured.and(join(driver))
    })?;
    ensure!(
        clocks.agree_with(&Clocks::read()),
        "the system clock was set during the run; run it again"
    );
    Ok(Run { sent, capture, timeline })
}

fn drive(
    plan: &RunPlan,
    endpoints: &Endpoints,
    supply: &Supply,
    observer: &dyn Observer,
) -> Result<(Vec<SystemTime>, Timeline)> {
    let pace = plan.pace(endpoints.sink.buffer_bytes()?);
    let start = Snapshot::take(endpoints, observer)?;
    let began = Instant::now();
    let mut warm = None;
    let total = plan.duration.as_millis() as usize;
    let sent = endpoints.generator.run(supply, plan.packets, pace, plan.duration, || {
        check_interrupt(observer)?;
        observer.progress(
            "forwarding",
            (began.elapsed().as_millis() as usize).min(total - 1),
            total,
        );
        if warm.is_none() && began.elapsed() >= plan.warm_up() {
            warm = Some(Snapshot::take(endpoints, observer)?);
        }
        // A fixed rate needs no status, and fetching one from a remote router would delay sends.
        match pace {
            Pace::Fixed { .. } => Ok(0),
            Pace::Saturate { .. } => endpoints.router.status(observer).map(|now| {
                (now.received - start.status.received).saturating_sub(now.waiting) as usize
            }),
        }
    })?;
    let load_end = Snapshot::take(endpoints, observer)?;
    observer.progress("forwarding", total, total);

    let longest = supply.delays()[..sent.len()].iter().max().copied().unwrap_or_default();
    let drained = drain(endpoints, sent.len(), Instant::now() + longest + DRAIN_TIMEOUT, observer)?;
    Ok((sent, Timeline { start, warm, load_end, drained }))
}

/// Waits until every packet has arrived or been dropped, or until a timeout.
fn drain(
    endpoints: &Endpoints,
    sent: usize,
    deadline: Instant,
    observer: &dyn Observer,
) -> Result<Snapshot> {
    let mut settled = 0;
    let mut last_activity = Instant::now();
    loop {
        check_interrupt(observer)?;
        let snapshot = Snapshot::take(endpoints, observer)?;
        let now = Instant::now();
        let count = endpoints.sink.count() + snapshot.dropped() as usize;
        if count != settled || snapshot.status.held > 0 {
            settled = count;
            last_activity = now;
        }
        observer.progress("waiting for held packets", settled.min(sent), sent);
        if settled >= sent || now - last_activity > IDLE_TIMEOUT || now > deadline {
            return Ok(snapshot);
        }
        thread::sleep(Duration::from_millis(5));
    }
}

/// The kernel stamps arrivals by the wall clock, while the router uses the monotonic one. The
/// two run at the same speed, and diverge only if the wall clock is set.
struct Clocks {
    before: Instant,
    wall: SystemTime,
    after: Instant,
}

impl Clocks {
    fn read() -> Self {
        Self { before: Instant::now(), wall: SystemTime::now(), after: Instant::now() }
    }

    /// Whether both clocks have advanced equally between this reading and `now`.
    fn agree_with(&self, now: &Self) -> bool {
        let least = (now.before - self.after).saturating_sub(CLOCK_TOLERANCE);
        let most = now.after - self.before + CLOCK_TOLERANCE;
        now.wall.duration_since(self.wall).is_ok_and(|elapsed| (least..=most).contains(&elapsed))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_step_of_the_wall_clock_is_noticed() {
        let start = Instant::now();
        let reading = |monotonic_us, wall_us| {
            let before = start + Duration::from_micros(monotonic_us);
            let wall = SystemTime::UNIX_EPOCH + Duration::from_micros(wall_us);
            Clocks { before, wall, after: before }
        };
        let agrees = |wall_us| reading(0, 0).agree_with(&reading(1000, wall_us));
        assert_eq!([979, 980, 1020, 1021].map(agrees), [false, true, true, false]);
    }
}
