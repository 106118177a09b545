//! The flags that several benchmarks share.

use std::io::Write;
use std::path::Path;

use anyhow::Result;
use loopmix_base::config::Span;
use loopmix_benches::forward::Options;
use loopmix_crypto::{Format, Geometry, Kernel};
use serde::Serialize;

/// The flags of every benchmark that unwraps packets.
#[derive(clap::Args)]
pub(super) struct Common {
    /// The crypto kernel (CPU instruction set): auto, avx512, avx2 or portable
    #[arg(long, default_value = "auto")]
    pub(super) kernel: Kernel,
    #[command(flatten)]
    pub(super) packets: Packets,
    /// How many worker threads to run, each on its own core
    #[arg(long, value_name = "N", default_value_t = 1, allow_negative_numbers = true)]
    pub(super) workers: usize,
    /// The size of each packet's payload, without its five-hop header; Nym uses 2065
    #[arg(long, value_name = "BYTES", default_value_t = Geometry::DEFAULT.payload_bytes())]
    pub(super) payload_bytes: usize,
    #[command(flatten)]
    pub(super) output: Output,
}

impl Common {
    pub(super) fn options(&self) -> Options {
        let mut options = Options::default();
        options.kernel = self.kernel;
        options.format = self.packets.format;
        options.workers = self.workers;
        options.payload_bytes = self.payload_bytes;
        options
    }
}

/// The flags of every benchmark that runs a whole router.
#[derive(clap::Args)]
pub(super) struct Router {
    /// The network backend: xdp, io-uring, mio, or auto, which uses xdp if it can
    #[arg(long, default_value_t = Options::default().backend)]
    pub(super) backend: String,
    /// Let idle workers spin instead of sleeping
    #[arg(long)]
    pub(super) busy_poll: bool,
    #[command(flatten)]
    pub(super) common: Common,
}

impl Router {
    pub(super) fn options(&self) -> Options {
        let mut options = self.common.options();
        options.backend = self.backend.clone();
        options.busy_poll = self.busy_poll;
        options
    }
}

/// The flags of every benchmark that runs a generator.
#[derive(clap::Args)]
pub(super) struct Load {
    /// How many seconds each trial lasts
    #[arg(long, default_value_t = Options::default().seconds, allow_negative_numbers = true, value_parser = loopmix_base::config::parse_seconds)]
    pub(super) seconds: f64,
    /// The mean time for which the router holds a packet; delays are exponentially distributed
    #[arg(long, value_name = "DURATION", default_value_t = Span(Options::default().mean_delay))]
    pub(super) mean_delay: Span,
    /// How many packets the router's replay filter can record [default: as many as a default node's]
    #[arg(long, value_name = "N")]
    filter_capacity: Option<u64>,
}

impl Load {
    pub(super) fn apply(&self, mut options: Options) -> Options {
        options.seconds = self.seconds;
        options.mean_delay = self.mean_delay.0;
        options.filter_capacity = self.filter_capacity.unwrap_or(options.filter_capacity);
        options
    }
}

#[derive(clap::Args)]
pub(super) struct Packets {
    /// The packet format: sphinx or kem
    #[arg(long, default_value_t)]
    pub(super) format: Format,
}

#[derive(clap::Args)]
pub(super) struct Output {
    /// Print one JSON object
    #[arg(long)]
    pub(super) json: bool,
}

impl Output {
    pub(super) fn print<Report: Serialize>(
        &self,
        report: &Report,
        text: fn(&Report) -> String,
    ) -> Result<()> {
        self.print_beside(None, report, text)
    }

    /// If the `chart` goes to standard output, this goes to standard error.
    pub(super) fn print_beside<Report: Serialize>(
        &self,
        chart: Option<&Path>,
        report: &Report,
        text: fn(&Report) -> String,
    ) -> Result<()> {
        let text = if self.json { serde_json::to_string(report)? } else { text(report) };
        if chart.is_some_and(|path| path == "-") {
            return Ok(writeln!(std::io::stderr(), "{text}")?);
        }
        Ok(writeln!(std::io::stdout(), "{text}")?)
    }
}
