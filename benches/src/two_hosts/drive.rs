//! The load's host: a search for the highest rate that loses next to nothing.

use std::net::{SocketAddr, TcpStream};
use std::sync::Mutex;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use loopmix_daemon::lock;
use loopmix_router::Status;
use serde::Serialize;

use super::line::{Greeting, Line, Order, VERSION};
use crate::Observer;
use crate::forward::Options;
use crate::forward::plan::Plan;
use crate::forward::rig::Rig;
use crate::forward::subject::{Subject, Trial};
use crate::sweep::Step;

const MOST_LOSS: f64 = 0.001;

/// Each trial halves the range, so the result is within 1% of the top of it.
const TRIALS: usize = 7;

/// The top of the range, as a multiple of what unwrapping alone manages.
const HEADROOM: f64 = 1.2;

/// What the search found.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Outcome {
    /// The highest rate tried that lost less than 0.1%, or zero.
    pub packets_per_second: f64,
    /// The same for each worker.
    pub pps_per_core: f64,
    /// Whether it was this host, or the way between, that failed at the next higher rate.
    pub limited_elsewhere: bool,
    /// Every trial, by rising rate.
    pub steps: Vec<Step>,
}

struct Remote(Mutex<Line>);

impl Remote {
    fn order(&self, order: &Order) -> Result<Status> {
        let mut line = lock(&self.0);
        line.say(order)?;
        let answer: Result<Status, String> =
            line.hear(|| Ok(()))?.context("the router's host has hung up")?;
        answer.map_err(|cause| {
            anyhow!("on the router's host: {}", cause.replace(char::is_control, " "))
        })
    }
}

impl Subject for Remote {
    fn restart(&mut self, trial: &Trial) -> Result<()> {
        self.order(&Order::Restart(trial.clone().into())).map(drop)
    }

    fn status(&self) -> Result<Status> {
        self.order(&Order::Status)
    }
}

/// Loads the router that [`serve`](super::serve) runs at `router`. Of `options`, only the seconds
/// of each trial and the mean delay count.
pub fn drive(router: SocketAddr, options: &Options, observer: &dyn Observer) -> Result<Outcome> {
    Plan::check(options)?;
    let stream = TcpStream::connect_timeout(&router, Duration::from_secs(5))
        .with_context(|| format!("cannot reach {router}; run `loopmix bench serve` there"))?;
    let here = stream.local_addr()?.ip();
    let mut line = Line::new(stream)?;
    let greeting = line.hear(|| crate::observer::check_interrupt(observer))?;
    let Greeting { version, mut target, parameters, core_ceiling } = greeting
        .with_context(|| format!("{router} hung up; start it with `--load-host {here}`"))?;
    ensure!(
        version == VERSION && (1.0..1e8).contains(&core_ceiling),
        "the two hosts run different releases"
    );
    // Load goes where the user said, whatever the other side calls itself.
    target.address = router;

    // Only a running router knows how many queues it has.
    let plan = |workers| Plan::for_remote(options, parameters.clone(), workers, core_ceiling);
    let mut rig = Rig::remote(Box::new(Remote(line.into())), target, here, &plan(1)?)?;
    let workers = rig.router.status()?.workers.len().max(1);
    let plan = plan(workers)?;
    let (mut good, mut bad, mut limited_elsewhere) = (0.0, plan.ceiling * HEADROOM, false);
    let largest = plan.at_rate(bad);
    largest.shortage().inspect(|caveat| observer.note(caveat));
    rig.restart(&largest)?;
    let supply = rig.supply(&largest, observer)?;

    let mut steps = Vec::new();
    for _ in 0..TRIALS {
        let rate = f64::midpoint(good, bad).round().max(1.0);
        let step =
            Step::new(rate, rig.trial(&plan.at_rate(rate).within(&supply), &supply, observer)?);
        step.report.verdict()?;
        let kept_pace = step.report.offered as f64 >= 0.98 * rate * step.report.seconds;
        observer.note(&format!("{rate} packets/s: {:.3}% lost", 100.0 * step.loss));
        if step.loss < MOST_LOSS && kept_pace {
            good = rate;
        } else {
            (bad, limited_elsewhere) = (rate, step.report.dropped <= step.report.lost);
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
