//! `loopmix plan`: sizes a network, after measuring one core's packet rate if none is given.

use std::io::Write;

use anyhow::{Context, Result};
use loopmix_benches::{Observer, forward};
use loopmix_crypto::Format;
use loopmix_simulator::PlanRequest;

use crate::progress::Progress;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    request: PlanRequest,
    /// The packet format with which to measure a core: sphinx or kem
    #[arg(long, default_value_t)]
    format: Format,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub(crate) fn main(Args { request, format, json }: &Args) -> Result<()> {
    request.parameters()?;
    let core_rate = request.core_rate.map_or_else(|| measure(request, *format), Ok)?;
    let plan = request.plan(core_rate)?;
    for warning in &plan.warnings {
        let _ = writeln!(std::io::stderr(), "warning: {warning}");
    }
    let text = if *json { serde_json::to_string(&plan)? + "\n" } else { plan.to_string() };
    Ok(std::io::stdout().write_all(text.as_bytes())?)
}

fn measure(request: &PlanRequest, format: Format) -> Result<f64> {
    crate::bench::reduce_logging();
    let progress = Progress::new()?;
    let mut options = forward::Options::default();
    options.seconds = 1.0;
    options.format = format;
    options.payload_bytes = request.payload_bytes;
    progress.note("measuring one core's packet rate on this machine; --core-rate skips this");
    let report = forward::run(&options, &progress).context("cannot measure; give --core-rate")?;
    report.verdict().map(|()| report.pps_per_core)
}
