//! `loopmix bench mailbox`

use anyhow::{Result, ensure};
use loopmix_benches::mailbox::{Report, run};

use super::flags::Output;
use crate::progress::Progress;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// embedded, or a PostgreSQL URL; the benchmark's rows are removed afterwards
    #[arg(long, default_value = "embedded")]
    store: String,
    /// How many accounts to make
    #[arg(long, value_name = "N", default_value_t = 100_000)]
    users: u32,
    /// How long to deliver
    #[arg(long, default_value_t = 3.0, allow_negative_numbers = true)]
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
    let Report {
        store,
        users,
        import_seconds,
        startup_seconds,
        deliveries,
        lost,
        resident_mib,
        ..
    } = report;
    [
        format!("store       {store}"),
        format!("users       {users}: imported in {import_seconds:.1} s, loaded in {startup_seconds:.1} s"),
        format!("deliveries  {deliveries}, at {:.0}/s", report.deliveries_per_second),
        format!("pulls       {:.0}/s; {lost} packets lost", report.pulls_per_second),
        format!("memory      {resident_mib} MiB"),
    ]
    .join("\n")
}
