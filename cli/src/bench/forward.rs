//! `loopmix bench forward`: measures a whole router at one load.

use anyhow::Result;
use loopmix_benches::forward::{Lateness, Report, run};

use super::flags::{Load, Router};
use super::stage_lines;
use crate::progress::Progress;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Packets a second to send to the router [default: as many as the router takes]
    #[arg(long, allow_negative_numbers = true)]
    rate: Option<f64>,
    /// Send them at random times (a Poisson stream), instead of evenly
    #[arg(long, requires = "rate")]
    poisson: bool,
    #[command(flatten)]
    load: Load,
    #[command(flatten)]
    router: Router,
}

pub(super) fn main(args: &Args) -> Result<()> {
    let mut options = args.load.apply(args.router.options());
    options.rate = args.rate;
    options.poisson = args.poisson;
    let report = run(&options, &Progress::new()?)?;
    args.router.common.output.print(&report, text)?;
    report.verdict()
}

fn text(report: &Report) -> String {
    let Report { kernel, format, workers, packet_bytes, seconds, pps_per_core, .. } = report;
    let Report { offered, forwarded, verified, wrong, early, lost, .. } = report;
    let Lateness { p50, p99, p999, .. } = report.lateness_us;
    let cpu = report.cpu_ns_per_packet.map(|ns| format!(" ({:.2} µs of CPU per packet)", ns / 1e3));
    let lateness = format!("median {p50:.0} µs, p99 {p99:.0} µs, p99.9 {p999:.0} µs");
    let rate = report.packets_per_second;
    let busy = report.busy * 100.0;
    [
        format!("backend    {}", report.backend_and_mode()),
        format!("crypto     {kernel}, on {format} packets"),
        format!("workers    {workers}, {busy:.0}% busy"),
        format!("filter     room for {} replay tags", report.filter_capacity),
        format!("offered    {offered} packets of {packet_bytes} bytes in {seconds:.1} s"),
        format!("forwarded  {forwarded} packets, at {rate:.0} packets/s"),
        format!("checked    {verified} samples decrypted correctly"),
        format!("errors     {wrong} wrong, {early} sent before the end of their delay"),
        format!("dropped    {}", report.drops()),
        format!("lost       {lost} (neither forwarded nor counted as dropped)"),
        format!("lateness   {lateness} (queueing included)"),
        stage_lines("packet", &report.stages_ns),
        format!("speed      {pps_per_core:.0} packets/s per core{}", cpu.unwrap_or_default()),
    ]
    .join("\n")
}
