//! `loopmix bench poisson` and `bench deployment`: compare real nodes with the Loopix paper.

use std::path::PathBuf;

use anyhow::Result;
use loopmix_base::config::Span;
use loopmix_benches::deployment::{self, Scenario};
use loopmix_benches::poisson;

use super::flags::{Output, Packets};
use super::write_svg;
use crate::progress::Progress;

#[derive(clap::Args)]
pub(crate) struct PoissonArgs {
    /// The mean number of packets that arrive in a second (λ)
    #[arg(long, default_value_t = 100.0)]
    rate: f64,
    /// The mean time for which the mix holds a packet (1/μ)
    #[arg(long, default_value = "200ms")]
    mean_delay: Span,
    /// How many seconds the traffic lasts
    #[arg(long, default_value_t = 40.0, value_parser = loopmix_base::config::parse_seconds)]
    seconds: f64,
    /// How many worker threads the mix has, each on its own core
    #[arg(long, value_name = "N", default_value_t = 1)]
    workers: usize,
    /// Write a chart of the gaps between packets and the pool size, beside theory, to this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    #[command(flatten)]
    packets: Packets,
    #[command(flatten)]
    output: Output,
}

#[derive(clap::Args)]
pub(crate) struct DeploymentArgs {
    /// What to measure: throughput, overhead (loop time with no delays) or latency (with delays)
    scenario: Scenario,
    /// The largest number of clients to run
    #[arg(long, default_value_t = 500, value_parser = clap::value_parser!(u16).range(5..=1000))]
    clients: u16,
    /// How long to measure each data point [default: 8s, or 30s for latency]
    #[arg(long, value_name = "DURATION")]
    duration: Option<Span>,
    /// Write a chart of the results to this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    #[command(flatten)]
    packets: Packets,
    #[command(flatten)]
    output: Output,
}

pub(super) fn poisson(args: &PoissonArgs) -> Result<()> {
    let report = poisson::run(
        args.rate,
        args.mean_delay.0,
        args.seconds,
        args.workers,
        args.packets.format,
        &Progress::new()?,
    )?;
    args.output.print_beside(args.svg.as_deref(), &report, ToString::to_string)?;
    write_svg(args.svg.as_deref(), || report.chart())
}

pub(super) fn deployment(args: &DeploymentArgs) -> Result<()> {
    let report = deployment::run(
        args.scenario,
        args.clients,
        args.packets.format,
        args.duration.map(|span| span.0),
        &Progress::new()?,
    )?;
    args.output.print_beside(args.svg.as_deref(), &report, ToString::to_string)?;
    write_svg(args.svg.as_deref(), || report.chart())
}
