//! `loopmix bench mailbox`: measures a provider's store.

use anyhow::{Result, ensure};
use loopmix_benches::mailbox::{Report, run};

use super::flags::Output;
use crate::progress::Progress;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The store: `embedded`, or a PostgreSQL URL; the benchmark's rows are removed afterwards
    #[arg(long, default_value = "embedded")]
    store: String,
    /// How many accounts to make
    #[arg(long, value_name = "N", default_value_t = 100_000)]
    users: u32,
    /// How many seconds to spend storing packets
    #[arg(long, default_value_t = 3.0, allow_negative_numbers = true, value_parser = loopmix_base::config::parse_seconds)]
    seconds: f64,
    #[command(flatten)]
    output: Output,
}

pub(super) fn main(args: &Args) -> Result<()> {
    let report = run(&args.store, args.users, args.seconds, &Progress::new()?)?;
    args.output.print(&report, text)?;
    ensure!(report.lost == 0, "the store lost mail");
    Ok(())
}

fn text(report: &Report) -> String {
    let Report { store, users, deliveries, lost, resident_mib, .. } = report;
    let import = report.import_seconds;
    let load = report.startup_seconds;
    [
        format!("store       {store}"),
        format!(
            "accounts    {users}, imported in {import:.1} s, loaded at start-up in {load:.1} s"
        ),
        format!(
            "stored      {deliveries} packets, at {:.0} packets/s",
            report.deliveries_per_second
        ),
        format!("fetched     at {:.0} pulls/s", report.pulls_per_second),
        format!("lost        {lost} packets"),
        format!("memory      {resident_mib} MiB resident"),
    ]
    .join("\n")
}
