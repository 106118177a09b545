//! `loopmix bench`: the flags and text reports of the benchmarks in `loopmix_benches`.

mod flags;
mod forward;
mod mailbox;
mod memory;
mod model;
mod provider;
mod sweep;
mod two_hosts;
mod unwrap;

use std::path::Path;

use anyhow::Result;
use loopmix_benches::{BadOption, Stages};

use crate::options::UsageError;

#[derive(clap::Subcommand)]
pub(crate) enum Verb {
    /// Measure only the cryptography: removing one layer of encryption from a packet
    Unwrap(unwrap::Args),
    /// Measure a whole router, with generated traffic on this machine
    Forward(forward::Args),
    /// Run `bench forward` at a range of rates, from light load to overload
    Sweep(sweep::Args),
    /// Measure the workers without network I/O, with a pool and a replay filter of any size
    Memory(memory::Args),
    /// Run a router for another host to measure with `bench drive`
    Serve(two_hosts::ServeArgs),
    /// Find the highest rate at which a `bench serve` router loses under 0.1% of packets
    Drive(two_hosts::DriveArgs),
    /// Measure how fast a provider's store saves and fetches mail
    Mailbox(mailbox::Args),
    /// Measure a provider with simulated users, and say how many one core serves
    Provider(provider::Args),
    /// Compare a real mix with theory, under randomly timed (Poisson) traffic
    Poisson(model::PoissonArgs),
    /// Repeat a measurement of the Loopix paper on a test network of real processes
    Deployment(model::DeploymentArgs),
}

fn stage_lines(unit: &str, Stages(stages): &Stages) -> String {
    let total: f64 = stages.iter().map(|(_, nanos)| nanos).sum();
    let line = |(name, nanos): &(String, f64)| {
        format!("\n  {name:14}{:8.2} µs {:5.1}%", nanos / 1e3, 100.0 * nanos / total)
    };
    format!("time per {unit}, by stage") + &stages.iter().map(line).collect::<String>()
}

/// Call this after printing, so that a bad path loses no figures.
fn write_svg(path: Option<&Path>, draw: impl FnOnce() -> Result<String>) -> Result<()> {
    let Some(path) = path else { return Ok(()) };
    crate::streams::write(path, &draw()?)
}

/// Logs only errors unless `LOOPMIX_LOG` is set, so that the router's log does not hide progress.
pub(crate) fn reduce_logging() {
    if std::env::var_os("LOOPMIX_LOG").is_none() {
        log::set_max_level(log::LevelFilter::Error);
    }
}

pub(crate) fn main(verb: &Verb) -> Result<()> {
    reduce_logging();
    let result = match verb {
        Verb::Unwrap(args) => unwrap::main(args),
        Verb::Forward(args) => forward::main(args),
        Verb::Sweep(args) => sweep::main(args),
        Verb::Poisson(args) => model::poisson(args),
        Verb::Deployment(args) => model::deployment(args),
        Verb::Mailbox(args) => mailbox::main(args),
        Verb::Provider(args) => provider::main(args),
        Verb::Memory(args) => memory::main(args),
        Verb::Serve(args) => two_hosts::serve(args),
        Verb::Drive(args) => two_hosts::drive(args),
    };
    result.map_err(|error| match error.downcast_ref::<BadOption>() {
        Some(mistake) => UsageError(mistake.to_string()).into(),
        None => error,
    })
}
