//! `loopmix bench poisson` and `loopmix bench deployment`

use std::path::PathBuf;

use anyhow::Result;
use loopmix_benches::deployment::{self, Scenario};
use loopmix_benches::poisson;
use loopmix_config::Span;

use super::flags::Output;
use super::write_picture;
use crate::progress::Progress;

#[derive(clap::Args)]
pub(crate) struct PoissonArgs {
    /// Packets arriving in a second: λ
    #[arg(long, default_value_t = 100.0)]
    rate: f64,
    /// The mean delay: 1/μ
    #[arg(long, default_value = "200ms")]
    mean_delay: Span,
    /// How long the load lasts
    #[arg(long, default_value_t = 40.0)]
    seconds: f64,
    /// Draw the gaps and the pool beside their models into this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
}

#[derive(clap::Args)]
pub(crate) struct DeploymentArgs {
    /// throughput, overhead or latency
    scenario: Scenario,
    /// The most clients
    #[arg(long, default_value_t = 500, value_parser = clap::value_parser!(u16).range(5..=1000))]
    clients: u16,
    /// How long each point is measured [default: 8s, or 30s for latency]
    #[arg(long, value_name = "DURATION")]
    duration: Option<Span>,
    /// Draw the result into this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
}

pub(super) fn poisson(args: &PoissonArgs) -> Result<()> {
    let report = poisson::run(args.rate, args.mean_delay.0, args.seconds, &Progress::new()?)?;
    args.output.print(&report, ToString::to_string)?;
    write_picture(args.svg.as_deref(), || report.chart())
}

pub(super) fn deployment(args: &DeploymentArgs) -> Result<()> {
    let report = deployment::run(
        args.scenario,
        args.clients,
        args.duration.map(|span| span.0),
        &Progress::new()?,
    )?;
    args.output.print(&report, ToString::to_string)?;
    write_picture(args.svg.as_deref(), || report.chart())
}
