//! `bench drive`: a binary search for the highest rate with under 0.1% loss, much like the
//! throughput test of RFC 2544.

use std::net::{SocketAddr, TcpStream};
use std::sync::Mutex;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use loopmix_base::threads::lock;
use loopmix_node::Status;
use serde::Serialize;

use super::connection::{Connection, Hello, Request, VERSION};
use crate::Observer;
use crate::forward::Options;
use crate::forward::plan::RunPlan;
use crate::forward::router::{RouterUnderTest, Trial};
use crate::forward::testbed::Testbed;
use crate::observer::check_interrupt;
use crate::sweep::Step;

const MAX_LOSS: f64 = 0.001;

/// The least share of the due packets that the generator must send, and the router must forward.
const MIN_PACE: f64 = 0.98;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// Each trial halves the range, so the result is within 1% of the top of it.
const TRIALS: usize = 7;

/// The top of the range, as a multiple of the rate of unwrapping alone.
const HEADROOM: f64 = 1.2;

/// What the search found.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Outcome {
    /// The highest rate tried at which the router kept pace and lost less than 0.1%, or zero.
    pub packets_per_second: f64,
    /// The same for each worker.
    pub pps_per_core: f64,
    /// Whether it was this host, or the link, that failed at the next higher rate.
    pub limited_elsewhere: bool,
    /// Every trial, by rising rate.
    pub steps: Vec<Step>,
}

struct RemoteRouter(Mutex<Connection>);

impl RemoteRouter {
    fn request(&self, request: &Request, observer: &dyn Observer) -> Result<Status> {
        let mut connection = lock(&self.0);
        connection.send(request)?;
        let answer: Result<Status, String> = connection
            .receive(|| check_interrupt(observer))?
            .context("the router's host closed the connection")?;
        answer.map_err(|cause| {
            anyhow!("on the router's host: {}", cause.replace(char::is_control, " "))
        })
    }
}

impl RouterUnderTest for RemoteRouter {
    fn restart(&mut self, trial: &Trial, observer: &dyn Observer) -> Result<()> {
        self.request(&Request::Restart(trial.clone().into()), observer).map(drop)
    }

    fn status(&self, observer: &dyn Observer) -> Result<Status> {
        self.request(&Request::Status, observer)
    }
}

/// Loads the router that [`serve`](super::serve) runs at `router`. Of `options`, only the seconds
/// of each trial and the mean delay count.
pub fn drive(router: SocketAddr, options: &Options, observer: &dyn Observer) -> Result<Outcome> {
    RunPlan::check(options)?;
    let stream = connect(router, observer)?;
    let here = stream.local_addr()?.ip();
    let mut connection = Connection::new(stream)?;
    let hello = connection.receive(|| check_interrupt(observer))?;
    let Hello { version, mut target, parameters, core_ceiling } = hello.with_context(|| {
        format!("{router} closed the connection; start it with `--load-host {here}`")
    })?;
    ensure!(
        version == VERSION && (1.0..1e8).contains(&core_ceiling),
        "the two hosts run different releases"
    );
    // Send only to the address that the user gave, never to one that the other host names.
    target.address = router;

    // Only a running router knows how many queues it has.
    let plan = |workers| RunPlan::for_remote(options, parameters.clone(), workers, core_ceiling);
    let mut testbed = Testbed::remote(
        Box::new(RemoteRouter(connection.into())),
        target,
        here,
        &plan(1)?,
        observer,
    )?;
    let workers = testbed.router.status(observer)?.workers.len().max(1);
    let plan = plan(workers)?;
    let mut good = 0.0;
    let mut bad = plan.ceiling * HEADROOM;
    let mut limited_elsewhere = false;
    let largest = plan.at_rate(bad);
    largest.shortage().inspect(|caveat| observer.note(caveat));
    testbed.restart(&largest, observer)?;
    let supply = testbed.supply(&largest, observer)?;

    let mut steps = Vec::new();
    for _ in 0..TRIALS {
        let rate = f64::midpoint(good, bad).round().max(1.0);
        let step =
            Step::new(rate, testbed.trial(&plan.at_rate(rate).within(&supply), &supply, observer)?);
        step.report.verdict()?;
        let report = &step.report;
        observer.note(&format!(
            "{rate} packets/s on {}: {:.3}% lost, {:.1}% of the due packets arrived, dropped {}",
            report.backend_and_mode(),
            100.0 * step.loss,
            100.0 * report.pace,
            report.drops()
        ));
        match bottleneck_of(&step) {
            None => good = rate,
            Some(bottleneck) => {
                bad = rate;
                limited_elsewhere = bottleneck == Bottleneck::Elsewhere;
            }
        }
        steps.push(step);
    }
    steps.sort_by(|a, b| a.rate.total_cmp(&b.rate));
    Ok(Outcome {
        packets_per_second: good,
        pps_per_core: good / workers as f64,
        limited_elsewhere,
        steps,
    })
}

/// Where a failed trial was limited.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Bottleneck {
    Router,
    /// This host, or the link.
    Elsewhere,
}

fn bottleneck_of(Step { rate, loss, report }: &Step) -> Option<Bottleneck> {
    let lost_share = report.lost as f64 / report.offered.max(1) as f64;
    let dropped_most = *loss >= MAX_LOSS && report.dropped > report.lost;
    // Packets that are lost on the way lower the pace too.
    let fell_behind = report.pace + lost_share < MIN_PACE;
    let offered_in_full = report.offered as f64 >= MIN_PACE * rate * report.seconds;
    if dropped_most || fell_behind {
        Some(Bottleneck::Router)
    } else if *loss >= MAX_LOSS || !offered_in_full {
        Some(Bottleneck::Elsewhere)
    } else {
        None
    }
}

/// Connects on a separate thread, since a signal does not interrupt a connection attempt.
fn connect(router: SocketAddr, observer: &dyn Observer) -> Result<TcpStream> {
    let attempt = loopmix_base::threads::spawn("connect", move || {
        TcpStream::connect_timeout(&router, CONNECT_TIMEOUT)
    })?;
    while !attempt.is_finished() {
        check_interrupt(observer)?;
        std::thread::sleep(Duration::from_millis(5));
    }
    let connected = attempt.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
    connected.with_context(|| format!("cannot reach {router}; run `loopmix bench serve` there"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::forward::Report;

    #[test]
    fn a_rate_counts_only_if_it_was_offered_and_forwarded_in_time() {
        let good =
            Report { seconds: 2.0, offered: 2000, forwarded: 2000, pace: 1.0, ..Report::default() };
        let judge = |report| bottleneck_of(&Step::new(1000.0, report));
        assert_eq!(judge(good.clone()), None);
        assert_eq!(judge(Report { pace: 0.36, ..good.clone() }), Some(Bottleneck::Router));
        let lossy = Report { forwarded: 1800, pace: 0.9, ..good.clone() };
        assert_eq!(judge(Report { dropped: 200, ..lossy.clone() }), Some(Bottleneck::Router));
        assert_eq!(judge(Report { lost: 200, ..lossy }), Some(Bottleneck::Elsewhere));
        assert_eq!(judge(Report { seconds: 3.0, ..good }), Some(Bottleneck::Elsewhere));
    }
}
