//! `loopmix bench memory`: measures the workers on packets fed from memory.

use std::time::{Duration, UNIX_EPOCH};

use anyhow::Result;
use loopmix_benches::memory::{Options, Report, run};

use super::flags::Common;
use super::stage_lines;
use crate::progress::Progress;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// How many seconds to measure for
    #[arg(long, default_value_t = Options::default().router.seconds, allow_negative_numbers = true, value_parser = loopmix_base::config::parse_seconds)]
    seconds: f64,
    /// Keep this many packets waiting in the pool throughout
    #[arg(long, value_name = "N", default_value_t = 0)]
    held: usize,
    /// Start with this many packets recorded in a nearly full replay filter
    #[arg(long, value_name = "N", default_value_t = 0)]
    filter_tags: usize,
    /// Start measuring at this Unix time, so that several processes can measure together
    #[arg(long, value_name = "SECONDS")]
    start_at: Option<u32>,
    #[command(flatten)]
    common: Common,
}

pub(super) fn main(args: &Args) -> Result<()> {
    let mut options = Options::default();
    options.router = args.common.options();
    options.router.seconds = args.seconds;
    options.held = args.held;
    options.filter_tags = args.filter_tags;
    options.start_at =
        args.start_at.map(|seconds| UNIX_EPOCH + Duration::from_secs(seconds.into()));
    let report = run(&options, &Progress::new()?)?;
    args.common.output.print(&report, text)
}

fn text(report: &Report) -> String {
    let Report { kernel, format, workers, held, filter_tags, .. } = report;
    let median = report.packets_per_second;
    let best = report.best_packets_per_second;
    let fill = 100.0 * report.filter_fill;
    [
        format!("crypto     {kernel}, on {format} packets"),
        format!("workers    {workers}, holding {held} packets"),
        format!("filter     {filter_tags} replay tags, {fill:.0}% full"),
        stage_lines("packet", &report.stages_ns),
        format!("rate       {median:.0} packets/s in the median round, {best:.0} in the fastest"),
    ]
    .join("\n")
}
