//! `loopmix plan`: sizes a network, after measuring this machine unless a core's rate is given.

use std::io::Write;

use anyhow::{Context, Result};
use loopmix_benches::{Observer, forward, mailbox, provider};
use loopmix_crypto::Format;
use loopmix_simulator::{PlanRequest, Speeds};

use crate::progress::Progress;

/// The part of its estimated capacity at which a provider is measured. At less, SIMD lanes run empty.
const PROVIDER_LOAD: f64 = 0.9;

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
    let mut speeds = match request.core_rate {
        Some(core_rate) => Speeds::estimate(core_rate),
        None => measure(request, *format).context("cannot measure; give --core-rate")?,
    };
    speeds.users_per_core = request.users_per_core.unwrap_or(speeds.users_per_core);
    speeds.store_rate = request.store_rate.unwrap_or(speeds.store_rate);
    let plan = request.plan(speeds)?;
    for warning in &plan.warnings {
        let _ = writeln!(std::io::stderr(), "warning: {warning}");
    }
    let text = if *json { serde_json::to_string(&plan)? + "\n" } else { plan.to_string() };
    Ok(std::io::stdout().write_all(text.as_bytes())?)
}

fn measure(request: &PlanRequest, format: Format) -> Result<Speeds> {
    crate::bench::reduce_logging();
    let progress = Progress::new()?;
    progress
        .note("measuring a mix, a provider and a store on this machine; --core-rate skips this");
    let mut options = forward::Options::default();
    options.seconds = 1.0;
    options.format = format;
    options.payload_bytes = request.payload_bytes;
    let mix = forward::run(&options, &progress)?;
    mix.verdict()?;
    let mut speeds = Speeds::estimate(mix.pps_per_core);

    if request.users_per_core.is_none() {
        let mut options = provider::Options::default();
        options.users = (PROVIDER_LOAD * speeds.users_per_core).ceil() as u32;
        options.seconds = 2.0;
        options.format = format;
        options.payload_bytes = request.payload_bytes;
        // What a provider loses under overload does not count as served.
        let speed = provider::run(&options, &progress)?.speed;
        speeds.users_per_core = speed.context("no figure for the provider")?.users_per_core;
    }
    if request.store_rate.is_none() {
        let store = mailbox::run("embedded", 100_000, 0.5, &progress)?;
        speeds.store_rate =
            (store.deliveries_per_second.recip() + store.pulls_per_second.recip()).recip();
    }
    Ok(speeds)
}
