//! `loopmix simulate`: runs a simulator experiment, and writes its table and chart.

use std::io::Write;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use loopmix_benches::Observer;
use loopmix_simulator::{Attack, Experiment, Mix, Network, Runs};

use crate::options::UsageError;
use crate::progress::Progress;

/// Progress is shown only for a run that lasts longer than this.
const PROGRESS_DELAY: Duration = Duration::from_secs(2);

#[derive(clap::Subcommand)]
pub(crate) enum Verb {
    /// Simulate one mix: how many packets it holds, and how well they hide each other (entropy)
    Mix(Args<Mix>),
    /// Simulate a network: how well an observer can tell two senders apart (ε; lower is better)
    Network(Args<Network>),
    /// Simulate blocking all but one packet into a mix (the n-1 attack), and the loop alarm
    Attack(Args<Attack>),
}

#[derive(clap::Args)]
pub(crate) struct Args<E: clap::Args> {
    #[command(flatten)]
    experiment: E,
    #[command(flatten)]
    runs: Runs,
    /// Also write the table to this file, as CSV
    #[arg(long, value_name = "FILE")]
    csv: Option<PathBuf>,
    /// Write a chart of the results to this file; needs --sweep
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub(crate) fn main(verb: &Verb) -> Result<()> {
    match verb {
        Verb::Mix(args) => simulate(args),
        Verb::Network(args) => simulate(args),
        Verb::Attack(args) => simulate(args),
    }
}

fn simulate(args: &Args<impl Experiment + clap::Args>) -> Result<()> {
    ensure!(
        args.svg.is_none() || !args.runs.sweep.is_empty(),
        UsageError("--svg needs --sweep".into())
    );
    let progress = Progress::without_cleanup();
    let start = Instant::now();
    let table = args.runs.run(&args.experiment, &|done, total| {
        if start.elapsed() > PROGRESS_DELAY {
            progress.progress("simulating", done, total);
        }
    })?;
    drop(progress);
    let text = if args.json { format!("{}\n", table.json()) } else { table.to_string() };
    std::io::stdout().write_all(text.as_bytes())?;
    let write = |path: &PathBuf, text| {
        std::fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
    };
    if let Some(path) = &args.csv {
        write(path, table.csv())?;
    }
    if let Some(path) = &args.svg {
        write(path, table.svg()?)?;
    }
    Ok(())
}
