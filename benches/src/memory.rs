//! Benchmarks the workers without I/O: how they scale, and what a full pool or filter costs.

use std::net::Ipv4Addr;
use std::thread::sleep;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, ensure};
use loopmix_crypto::SecureRng;
use loopmix_node::Status;
use loopmix_node::memory_benchmark::Workers;
use rand_distr::{Distribution, Exp1};
use serde::Serialize;

use crate::forward::plan::RunPlan;
use crate::forward::router::{LocalRouter, Trial};
use crate::load::{Path, Supply};
use crate::machine::memory_budget;
use crate::observer::check_interrupt;
use crate::{BadOption, Observer, Stages, forward};

const ROUND: Duration = Duration::from_millis(100);
const FILL_STEP: usize = 1 << 20;

/// What to measure.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// The kernel, the workers, the seconds and the payload size are taken from here.
    pub router: forward::Options,
    /// The packets to hold throughout.
    pub held: usize,
    /// The tags that the filter has at the start. It has little room beyond them.
    pub filter_tags: usize,
    /// When to start the load, so that separate processes can be measured together.
    pub start_at: Option<SystemTime>,
}

/// What was measured.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The kernel's name.
    pub kernel: &'static str,
    /// The packet format's name.
    pub format: &'static str,
    /// How many workers ran, sharing one filter.
    pub workers: usize,
    /// The size of a Sphinx packet.
    pub packet_bytes: usize,
    /// The packets held at the end.
    pub held: u64,
    /// The tags in the filter at the end.
    pub filter_tags: u64,
    /// How full that made it.
    pub filter_fill: f64,
    /// The rate of all workers together, in the median round.
    pub packets_per_second: f64,
    /// The same in the fastest round.
    pub best_packets_per_second: f64,
    /// A worker's time for a packet, by stage.
    pub stages_ns: Stages,
}

/// Runs the benchmark. The error is a [`BadOption`] if `options` are at fault.
pub fn run(options: &Options, observer: &dyn Observer) -> Result<Report> {
    if options.held.saturating_mul(4096).saturating_add(options.filter_tags.saturating_mul(5))
        > memory_budget()
    {
        return Err(BadOption::new(
            "held",
            "together with --filter-tags, this needs more memory than is free; lower either",
        )
        .into());
    }
    let mut plan = RunPlan::new(&forward::Options {
        mean_delay: Duration::ZERO,
        rate: None,
        ..options.router.clone()
    })?;
    // The mean delay at which as many packets leave the pool as enter it.
    let mean_delay =
        Duration::from_secs_f64(options.held as f64 / plan.ceiling).min(Duration::from_secs(180));
    plan.set_mean_delay(mean_delay);
    let mut workers = set_up(&plan, options, observer)?;

    let steps = options.filter_tags.div_ceil(FILL_STEP);
    for step in 0..steps {
        check_interrupt(observer)?;
        workers.fill_filter(FILL_STEP.min(options.filter_tags - step * FILL_STEP));
        observer.progress("filling the replay filter", step + 1, steps);
    }
    // No held packet is due before the load starts. After that, they leave at the steady rate.
    let filling = Duration::from_micros(4 * options.held as u64);
    let start = options.start_at.unwrap_or(SystemTime::now() + filling);
    let until_start = || start.duration_since(SystemTime::now()).ok();
    let lead = until_start().unwrap_or_default();
    let factors = Exp1.sample_iter(SecureRng::new());
    workers.fill_pool(
        factors.take(options.held).map(|factor: f64| lead + mean_delay.mul_f64(factor)),
    )?;
    ensure!(
        options.start_at.is_none() || until_start().is_some(),
        "the set-up was not finished by --start-at; give a later time"
    );
    while let Some(left) = until_start() {
        check_interrupt(observer)?;
        sleep(left.min(ROUND));
    }
    measure(&plan, &workers, observer)
}

fn set_up(plan: &RunPlan, options: &Options, observer: &dyn Observer) -> Result<Workers> {
    let unused = (Ipv4Addr::LOCALHOST, 9).into();
    let mut router = LocalRouter::new(plan.router_settings(unused), &plan.parameters)?;
    let path = Path::generate(
        plan.parameters.geometry,
        plan.parameters.format,
        router.target.id,
        router.target.keys,
    );
    let supply =
        Supply::build(&path, router.target.epoch, &plan.parameters, plan.packets, observer)?;
    let (config, topology) = router.prepare(&Trial {
        parameters: plan.parameters.clone(),
        nodes: path.nodes(unused, unused),
        tags: (options.filter_tags + 2 * plan.packets) as u64,
        wanted_tags: 0,
        held_packets: options.held / plan.options.workers * 3 / 2 + plan.held_packets,
    })?;
    Workers::start(&config, topology, supply.into_datagrams())
}

fn measure(plan: &RunPlan, workers: &Workers, observer: &dyn Observer) -> Result<Report> {
    let total = plan.duration.div_duration_f64(ROUND).ceil() as usize;
    let share = (plan.packets / plan.options.workers).saturating_sub(128) as u64;
    let tags_at_start = workers.status().filter.tags;
    workers.open_tap();
    let mut snapshots: Vec<(Instant, Status)> = vec![(Instant::now(), workers.status())];
    while snapshots.len() <= total {
        check_interrupt(observer)?;
        sleep(ROUND);
        let status = workers.status();
        // On a busy machine, the workers may not have begun yet.
        if status.filter.tags == tags_at_start {
            snapshots.clear();
        }
        // A round in which a worker ran out of packets says nothing about speed.
        if snapshots.len() > 1 && status.workers.iter().any(|worker| worker.received >= share) {
            break;
        }
        snapshots.push((Instant::now(), status));
        observer.progress("forwarding", snapshots.len() - 1, total);
    }
    let rate = |snapshots: &[(Instant, Status)]| {
        let (start, before) = &snapshots[0];
        let (end, after) = &snapshots[snapshots.len() - 1];
        // Each packet that was unwrapped has left a tag.
        (after.filter.tags - before.filter.tags) as f64 / (*end - *start).as_secs_f64()
    };
    // Counters move a batch at a time, so each rate is taken over several rounds.
    let mut rates: Vec<_> = snapshots.windows(snapshots.len().min(6)).map(rate).collect();
    rates.sort_by(f64::total_cmp);

    let first = &snapshots[0].1;
    let last = &snapshots[snapshots.len() - 1].1;
    let dropped: u64 = last.dropped.values().sum();
    ensure!(dropped == 0, "the workers dropped {dropped} valid packets: {:?}", last.dropped);
    Ok(Report {
        kernel: plan.options.kernel.name(),
        format: plan.parameters.format.name(),
        workers: plan.options.workers,
        packet_bytes: plan.parameters.geometry.packet_bytes(),
        held: last.held,
        filter_tags: last.filter.tags,
        filter_fill: last.filter.fill,
        packets_per_second: rates[rates.len() / 2],
        best_packets_per_second: rates[rates.len() - 1],
        stages_ns: Stages::between(first, last, (last.received - first.received) as f64),
    })
}
