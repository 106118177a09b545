//! `loopmix bench`

mod flags;
mod forward;
mod mailbox;
mod memory;
mod model;
mod sweep;
mod two_hosts;
mod unwrap;

use std::path::Path;

use anyhow::{Context, Result};
use loopmix_benches::{BadOption, Stages};

use crate::options::UsageError;

#[derive(clap::Subcommand)]
pub(crate) enum Verb {
    /// Time Sphinx unwrapping alone
    Unwrap(unwrap::Args),
    /// Measure a real router between a generator and a sink
    Forward(forward::Args),
    /// Measure that router at loads from light to excessive
    Sweep(sweep::Args),
    /// Measure the workers alone, with a pool and a filter of any size
    Memory(memory::Args),
    /// Run a router for `bench drive` on another host
    Serve(two_hosts::ServeArgs),
    /// Find the highest rate at which a `bench serve` router loses under 0.1%
    Drive(two_hosts::DriveArgs),
    /// Measure deliveries and pulls against a real store
    Mailbox(mailbox::Args),
    /// Hold one real mix under Poisson load to the model
    Poisson(model::PoissonArgs),
    /// Repeat a measurement of the Loopix paper on a whole real network
    Deployment(model::DeploymentArgs),
}

fn stage_lines(Stages(stages): &Stages) -> String {
    let total: f64 = stages.iter().map(|(_, nanos)| nanos).sum();
    let line = |(name, nanos): &(String, f64)| {
        format!("\n  {name:14}{:8.2} µs {:5.1}%", nanos / 1e3, 100.0 * nanos / total)
    };
    "stages".to_owned() + &stages.iter().map(line).collect::<String>()
}

/// Call this after printing, so that a bad path loses no figures.
fn write_picture(path: Option<&Path>, draw: impl FnOnce() -> Result<String>) -> Result<()> {
    let Some(path) = path else { return Ok(()) };
    std::fs::write(path, draw()?).with_context(|| format!("cannot write {}", path.display()))
}

/// The log of a throwaway router would only get in the way of the progress.
pub(crate) fn hush() {
    if std::env::var_os("LOOPMIX_LOG").is_none() {
        log::set_max_level(log::LevelFilter::Error);
    }
}

pub(crate) fn main(verb: &Verb) -> Result<()> {
    hush();
    let result = match verb {
        Verb::Unwrap(args) => unwrap::main(args),
        Verb::Forward(args) => forward::main(args),
        Verb::Sweep(args) => sweep::main(args),
        Verb::Poisson(args) => model::poisson(args),
        Verb::Deployment(args) => model::deployment(args),
        Verb::Mailbox(args) => mailbox::main(args),
        Verb::Memory(args) => memory::main(args),
        Verb::Serve(args) => two_hosts::serve(args),
        Verb::Drive(args) => two_hosts::drive(args),
    };
    result.map_err(|error| match error.downcast_ref::<BadOption>() {
        Some(mistake) => UsageError(mistake.to_string()).into(),
        None => error,
    })
}
