//! `loopmix bench unwrap`: measures Sphinx unwrapping alone.

use anyhow::Result;
use loopmix_benches::unwrap::{Options, Report, run};

use super::flags::Common;
use super::stage_lines;
use crate::progress::Progress;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// How many seconds to measure for
    #[arg(long, default_value_t = Options::default().seconds, allow_negative_numbers = true, value_parser = loopmix_base::config::parse_seconds)]
    seconds: f64,
    #[command(flatten)]
    common: Common,
}

pub(super) fn main(Args { seconds, common }: &Args) -> Result<()> {
    let mut options = Options::default();
    options.seconds = *seconds;
    options.kernel = common.kernel;
    options.format = common.packets.format;
    options.workers = common.workers;
    options.payload_bytes = common.payload_bytes;
    let report = run(&options, &Progress::new()?)?;
    common.output.print(&report, text)
}

fn text(report: &Report) -> String {
    let Report { kernel, format, workers, packet_bytes, packets, packets_per_second, .. } = report;
    let median = report.ns_per_packet / 1e3;
    let best = report.best_ns_per_packet / 1e3;
    [
        format!("crypto     {kernel}, on {format} packets"),
        format!("workers    {workers}"),
        format!("packets    {packets} of {packet_bytes} bytes, all checked"),
        stage_lines("packet", &report.stages_ns),
        format!(
            "time       {median:.2} µs per packet in the median round, {best:.2} in the fastest"
        ),
        format!("rate       {packets_per_second:.0} packets/s"),
    ]
    .join("\n")
}
