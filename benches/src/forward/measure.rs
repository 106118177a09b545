//! One run of the load: warm up, hold steady, drain.

use std::thread;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, ensure};
use loopmix_protocol::Epoch;
use loopmix_router::Status;

use super::plan::RunPlan;
use super::router::RouterUnderTest;
use crate::Observer;
use crate::load::{Capture, Generator, Pace, Path, Sink, Supply};
use crate::observer::{check_interrupt, join};

/// How long to wait for missing packets once the router holds none and nothing moves.
const QUIET: Duration = Duration::from_secs(2);
/// How long past the longest delay a router may hold a packet before the run ends without it.
const PATIENCE: Duration = Duration::from_secs(30);
const CLOCK_TOLERANCE: Duration = Duration::from_micros(20);

/// The router and the two ends of its load.
pub(super) struct Endpoints<'a> {
    pub(super) router: &'a dyn RouterUnderTest,
    pub(super) generator: &'a Generator,
    pub(super) sink: &'a Sink,
    pub(super) path: &'a Path,
    pub(super) epoch: Epoch,
}

/// The router's counters at one moment.
#[derive(Clone)]
pub(super) struct Mark {
    pub(super) time: SystemTime,
    pub(super) status: Status,
}

impl Mark {
    fn take(ends: &Endpoints, observer: &dyn Observer) -> Result<Self> {
        Ok(Self { status: ends.router.status(observer)?, time: SystemTime::now() })
    }

    pub(super) fn dropped(&self) -> u64 {
        self.status.dropped.values().sum()
    }

    pub(super) fn cpu_seconds(&self) -> f64 {
        self.status.workers.iter().map(|worker| worker.cpu_seconds).sum()
    }
}

pub(super) struct Timeline {
    pub(super) start: Mark,
    /// Absent if the load stopped before the router had settled.
    pub(super) warm: Option<Mark>,
    pub(super) load_end: Mark,
    pub(super) drained: Mark,
}

pub(super) struct Run {
    /// When each packet was sent, by number.
    pub(super) sent: Vec<SystemTime>,
    pub(super) capture: Capture,
    pub(super) timeline: Timeline,
}

pub(super) fn measure(
    plan: &RunPlan,
    ends: &Endpoints,
    supply: &Supply,
    observer: &dyn Observer,
) -> Result<Run> {
    let mut capture =
        Capture::new(ends.path.outbound(ends.epoch)?, ends.path.geometry, plan.packets);
    let clocks = Clocks::read();
    let (sent, timeline) = thread::scope(|scope| {
        let driver = scope.spawn(|| {
            plan.placement.others.confine_this_thread()?;
            drive(plan, ends, supply, observer)
        });
        let sunk = thread::scope(|scope| {
            join(scope.spawn(|| {
                plan.placement.others.confine_this_thread()?;
                ends.sink.run(&mut capture, || driver.is_finished())
            }))
        });
        sunk.and(join(driver))
    })?;
    ensure!(clocks.still_agree(), "the system clock was set during the run; run it again");
    Ok(Run { sent, capture, timeline })
}

fn drive(
    plan: &RunPlan,
    ends: &Endpoints,
    supply: &Supply,
    observer: &dyn Observer,
) -> Result<(Vec<SystemTime>, Timeline)> {
    let pace = plan.pace(ends.sink.buffer_bytes()?);
    let start = Mark::take(ends, observer)?;
    let began = Instant::now();
    let mut warm = None;
    let total = plan.duration.as_millis() as usize;
    let sent = ends.generator.run(supply, plan.packets, pace, plan.duration, || {
        check_interrupt(observer)?;
        observer.progress(
            "forwarding",
            (began.elapsed().as_millis() as usize).min(total - 1),
            total,
        );
        if warm.is_none() && began.elapsed() >= plan.warm_up() {
            warm = Some(Mark::take(ends, observer)?);
        }
        // Asking a remote router between all sends would hold a fixed rate up.
        match pace {
            Pace::Fixed { .. } => Ok(0),
            Pace::Saturate { .. } => ends.router.status(observer).map(|now| {
                (now.received - start.status.received).saturating_sub(now.waiting) as usize
            }),
        }
    })?;
    let load_end = Mark::take(ends, observer)?;
    observer.progress("forwarding", total, total);

    let longest = supply.delays()[..sent.len()].iter().max().copied().unwrap_or_default();
    let drained = drain(ends, sent.len(), Instant::now() + longest + PATIENCE, observer)?;
    Ok((sent, Timeline { start, warm, load_end, drained }))
}

/// Waits until every packet has arrived or been dropped, or plainly never will.
fn drain(
    ends: &Endpoints,
    sent: usize,
    deadline: Instant,
    observer: &dyn Observer,
) -> Result<Mark> {
    let mut settled = 0;
    let mut last_activity = Instant::now();
    loop {
        check_interrupt(observer)?;
        let mark = Mark::take(ends, observer)?;
        let now = Instant::now();
        let count = ends.sink.count() + mark.dropped() as usize;
        if count != settled || mark.status.held > 0 {
            settled = count;
            last_activity = now;
        }
        observer.progress("waiting for held packets", settled.min(sent), sent);
        if settled >= sent || now - last_activity > QUIET || now > deadline {
            return Ok(mark);
        }
        thread::sleep(Duration::from_millis(5));
    }
}

/// The kernel stamps arrivals by the wall clock, while the router keeps to the monotonic one. The
/// two run at one speed, and part only if the wall clock is set.
struct Clocks {
    before: Instant,
    wall: SystemTime,
    after: Instant,
}

impl Clocks {
    fn read() -> Self {
        Self { before: Instant::now(), wall: SystemTime::now(), after: Instant::now() }
    }

    fn still_agree(&self) -> bool {
        let now = Self::read();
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
        let hour = Duration::from_secs(3600);
        assert!(Clocks::read().still_agree());
        assert!(!Clocks { wall: SystemTime::now() - hour, ..Clocks::read() }.still_agree());
        assert!(!Clocks { wall: SystemTime::now() + hour, ..Clocks::read() }.still_agree());
    }
}
