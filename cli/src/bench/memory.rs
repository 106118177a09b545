//! `loopmix bench memory`

use std::time::{Duration, UNIX_EPOCH};

use anyhow::Result;
use loopmix_benches::memory::{Options, Report, run};

use super::flags::Common;
use super::stage_lines;
use crate::progress::Progress;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// How long to measure
    #[arg(long, default_value_t = Options::default().router.seconds, allow_negative_numbers = true)]
    seconds: f64,
    /// Hold this many packets throughout
    #[arg(long, value_name = "N", default_value_t = 0)]
    held: usize,
    /// Start with this many tags in a filter that has room for little more
    #[arg(long, value_name = "N", default_value_t = 0)]
    filter_tags: usize,
    /// Begin at this Unix time, in step with other processes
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
    let Report {
        kernel,
        workers,
        held,
        filter_tags,
        packets_per_second,
        best_packets_per_second,
        ..
    } = report;
    [
        format!("kernel     {kernel}"),
        format!("workers    {workers}, holding {held} packets"),
        format!("filter     {filter_tags} tags, {:.0}% full", 100.0 * report.filter_fill),
        stage_lines(&report.stages_ns),
        format!("rate       {packets_per_second:.0} packets/s ({best_packets_per_second:.0} in the best round)"),
    ]
    .join("\n")
}
