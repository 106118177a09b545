//! `loopmix bench`

mod forward;
mod progress;
mod unwrap;

use std::io::Write;

use anyhow::Result;
use loopmix_benches::BadOption;
use loopmix_crypto::{Geometry, Kernel};
use serde::Serialize;

use crate::options::UsageError;

#[derive(clap::Subcommand)]
pub(crate) enum Verb {
    /// Time Sphinx unwrapping alone
    Unwrap(unwrap::Args),
    /// Measure a real router between a generator and a sink
    Forward(forward::Args),
}

/// The flags of every benchmark that unwraps packets.
#[derive(clap::Args)]
struct Common {
    /// The crypto kernel: auto, avx512, avx2 or portable
    #[arg(long, default_value = "auto")]
    kernel: Kernel,
    /// How many workers to run, each on its own core
    #[arg(long, value_name = "N", default_value_t = 1, allow_negative_numbers = true)]
    workers: usize,
    /// The payload size of the five-hop packets; Nym's is 2065
    #[arg(long, value_name = "BYTES", default_value_t = Geometry::DEFAULT.payload_bytes())]
    payload_bytes: usize,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Common {
    fn print<Report: Serialize>(&self, report: &Report, text: fn(&Report) -> String) -> Result<()> {
        let text = if self.json { serde_json::to_string(report)? } else { text(report) };
        Ok(writeln!(std::io::stdout(), "{text}")?)
    }
}

pub(crate) fn main(verb: &Verb) -> Result<()> {
    // The start-up lines of a throwaway router would only get in the way of the progress.
    if std::env::var_os("LOOPMIX_LOG").is_none() {
        log::set_max_level(log::LevelFilter::Warn);
    }
    let result = match verb {
        Verb::Unwrap(args) => unwrap::main(args),
        Verb::Forward(args) => forward::main(args),
    };
    result.map_err(|error| match error.downcast_ref::<BadOption>() {
        Some(mistake) => UsageError(mistake.to_string()).into(),
        None => error,
    })
}
