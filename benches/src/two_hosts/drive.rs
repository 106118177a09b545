//! The load's host: a search for the highest rate that loses next to nothing.

use std::net::{SocketAddr, TcpStream};
use std::sync::Mutex;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use loopmix_router::Status;
use loopmix_threads::lock;
use serde::Serialize;

use super::connection::{Connection, Greeting, Request, VERSION};
use crate::Observer;
use crate::forward::Options;
use crate::forward::plan::RunPlan;
use crate::forward::rig::Rig;
use crate::forward::router::{RouterUnderTest, Trial};
use crate::observer::check_interrupt;
use crate::sweep::Step;

const MOST_LOSS: f64 = 0.001;

/// How far the generator may fall behind its rate, and the router behind the packets that are due.
const LEAST_PACE: f64 = 0.98;

const CONNECT_PATIENCE: Duration = Duration::from_secs(5);

/// Each trial halves the range, so the result is within 1% of the top of it.
const TRIALS: usize = 7;

/// The top of the range, as a multiple of what unwrapping alone manages.
const HEADROOM: f64 = 1.2;

/// What the search found.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Outcome {
    /// The highest rate tried at which the router kept pace and lost less than 0.1%, or zero.
    pub packets_per_second: f64,
    /// The same for each worker.
    pub pps_per_core: f64,
    /// Whether it was this host, or the way between, that failed at the next higher rate.
    pub limited_elsewhere: bool,
    /// Every trial, by rising rate.
    pub steps: Vec<Step>,
}

struct Remote(Mutex<Connection>);

impl Remote {
    fn request(&self, request: &Request, observer: &dyn Observer) -> Result<Status> {
        let mut connection = lock(&self.0);
        connection.send(request)?;
        let answer: Result<Status, String> = connection
            .receive(|| check_interrupt(observer))?
            .context("the router's host has hung up")?;
        answer.map_err(|cause| {
            anyhow!("on the router's host: {}", cause.replace(char::is_control, " "))
        })
    }
}

impl RouterUnderTest for Remote {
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
    let greeting = connection.receive(|| check_interrupt(observer))?;
    let Greeting { version, mut target, parameters, core_ceiling } = greeting
        .with_context(|| format!("{router} hung up; start it with `--load-host {here}`"))?;
    ensure!(
        version == VERSION && (1.0..1e8).contains(&core_ceiling),
        "the two hosts run different releases"
    );
    // Load goes where the user said, whatever the other side calls itself.
    target.address = router;

    // Only a running router knows how many queues it has.
    let plan = |workers| RunPlan::for_remote(options, parameters.clone(), workers, core_ceiling);
    let mut rig =
        Rig::remote(Box::new(Remote(connection.into())), target, here, &plan(1)?, observer)?;
    let workers = rig.router.status(observer)?.workers.len().max(1);
    let plan = plan(workers)?;
    let mut good = 0.0;
    let mut bad = plan.ceiling * HEADROOM;
    let mut limited_elsewhere = false;
    let largest = plan.at_rate(bad);
    largest.shortage().inspect(|caveat| observer.note(caveat));
    rig.restart(&largest, observer)?;
    let supply = rig.supply(&largest, observer)?;

    let mut steps = Vec::new();
    for _ in 0..TRIALS {
        let rate = f64::midpoint(good, bad).round().max(1.0);
        let step =
            Step::new(rate, rig.trial(&plan.at_rate(rate).within(&supply), &supply, observer)?);
        step.report.verdict()?;
        let report = &step.report;
        observer.note(&format!(
            "{rate} packets/s on {}: {:.3}% lost, {:.1}% pace, dropped {}",
            report.backend_and_mode(),
            100.0 * step.loss,
            100.0 * report.pace,
            report.drops()
        ));
        match shortfall(&step) {
            None => good = rate,
            Some(culprit) => {
                bad = rate;
                limited_elsewhere = culprit == Culprit::Elsewhere;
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

/// What kept a trial from counting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Culprit {
    Router,
    /// This host, or the way between.
    Elsewhere,
}

fn shortfall(Step { rate, loss, report }: &Step) -> Option<Culprit> {
    let lost_part = report.lost as f64 / report.offered.max(1) as f64;
    let dropped_most = *loss >= MOST_LOSS && report.dropped > report.lost;
    // Packets that are lost on the way lower the pace too.
    let fell_behind = report.pace + lost_part < LEAST_PACE;
    let offered_in_full = report.offered as f64 >= LEAST_PACE * rate * report.seconds;
    if dropped_most || fell_behind {
        Some(Culprit::Router)
    } else if *loss >= MOST_LOSS || !offered_in_full {
        Some(Culprit::Elsewhere)
    } else {
        None
    }
}

/// A signal does not end a connection attempt, so that has a thread of its own.
fn connect(router: SocketAddr, observer: &dyn Observer) -> Result<TcpStream> {
    let attempt = loopmix_threads::spawn("connect", move || {
        TcpStream::connect_timeout(&router, CONNECT_PATIENCE)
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
        let judge = |report| shortfall(&Step::new(1000.0, report));
        assert_eq!(judge(good.clone()), None);
        assert_eq!(judge(Report { pace: 0.36, ..good.clone() }), Some(Culprit::Router));
        let lossy = Report { forwarded: 1800, pace: 0.9, ..good.clone() };
        assert_eq!(judge(Report { dropped: 200, ..lossy.clone() }), Some(Culprit::Router));
        assert_eq!(judge(Report { lost: 200, ..lossy }), Some(Culprit::Elsewhere));
        assert_eq!(judge(Report { seconds: 3.0, ..good }), Some(Culprit::Elsewhere));
    }
}
