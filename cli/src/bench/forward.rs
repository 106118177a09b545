//! `loopmix bench forward`

use anyhow::Result;
use loopmix_benches::forward::{Lateness, Options, Report, run};
use loopmix_daemon::Span;

use super::Common;
use super::progress::Progress;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// xdp, io-uring or mio; auto takes xdp if it has the privileges
    #[arg(long, default_value_t = Options::default().backend)]
    backend: String,
    /// How long the load lasts
    #[arg(long, default_value_t = Options::default().seconds, allow_negative_numbers = true)]
    seconds: f64,
    /// Packets a second to offer [default: as many as the router takes]
    #[arg(long, allow_negative_numbers = true)]
    rate: Option<f64>,
    /// The mean of the packets' exponential delays
    #[arg(long, value_name = "DURATION", default_value_t = Span(Options::default().mean_delay))]
    mean_delay: Span,
    /// Let idle workers spin instead of sleeping
    #[arg(long)]
    busy_poll: bool,
    #[command(flatten)]
    common: Common,
}

pub(super) fn main(args: &Args) -> Result<()> {
    let mut options = Options::default();
    options.backend = args.backend.clone();
    options.seconds = args.seconds;
    options.rate = args.rate;
    options.mean_delay = args.mean_delay.0;
    options.busy_poll = args.busy_poll;
    options.kernel = args.common.kernel;
    options.workers = args.common.workers;
    options.payload_bytes = args.common.payload_bytes;
    let report = run(&options, &Progress::new()?)?;
    args.common.print(&report, text)?;
    report.verdict()
}

fn text(report: &Report) -> String {
    let Report { backend, kernel, workers, packet_bytes, seconds, pps_per_core, .. } = report;
    let Report { offered, forwarded, verified, wrong, early, dropped, lost, .. } = report;
    let Lateness { p50, p99, p999, .. } = report.lateness_us;
    let mode = report.xdp_mode.as_ref().map(|mode| format!(" ({mode} mode)")).unwrap_or_default();
    let reasons: String =
        report.dropped_by_reason.iter().map(|(why, count)| format!(", {count} {why}")).collect();
    let cpu = report.cpu_ns_per_packet.map(|ns| format!(" ({:.2} µs of CPU each)", ns / 1e3));
    let (rate, busy) = (report.packets_per_second, report.busy * 100.0);
    [
        format!("backend    {backend}{mode}"),
        format!("kernel     {kernel}"),
        format!("workers    {workers}, {busy:.0}% busy"),
        format!("offered    {offered} packets of {packet_bytes} bytes in {seconds:.1} s"),
        format!("forwarded  {forwarded}, at {rate:.0} packets/s"),
        format!("checked    {verified} verified to the plaintext, {wrong} wrong, {early} early"),
        format!("dropped    {dropped}{reasons}; {lost} lost elsewhere"),
        format!(
            "lateness   p50 {p50:.0} µs, p99 {p99:.0} µs, p99.9 {p999:.0} µs, queueing included"
        ),
        format!("speed      {pps_per_core:.0} packets/s per core{}", cpu.unwrap_or_default()),
    ]
    .join("\n")
}
