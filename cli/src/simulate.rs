//! `loopmix simulate`: runs a simulator experiment, and writes its table and chart.

use std::io::Write;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use loopmix_benches::Observer;
use loopmix_simulator::{Attack, Experiment, Mix, Network, Runs};

use crate::options::UsageError;
use crate::progress::Progress;
use crate::streams;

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
    /// Also write the table to this file as CSV, or only that to standard output for -
    #[arg(long, value_name = "FILE")]
    csv: Option<PathBuf>,
    /// Write a chart of the results to this file, or only that to standard output for -; needs --sweep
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
    let to_standard_output = [&args.csv, &args.svg].into_iter().flatten();
    let to_standard_output = to_standard_output.filter(|path| *path == "-").count();
    ensure!(
        to_standard_output + usize::from(args.json) <= 1,
        UsageError("only one of --csv, --svg and --json can go to standard output".into())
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
    if to_standard_output == 0 {
        std::io::stdout().write_all(text.as_bytes())?;
    }
    if let Some(path) = &args.csv {
        streams::write(path, &table.csv())?;
    }
    if let Some(path) = &args.svg {
        streams::write(path, &table.svg()?)?;
    }
    Ok(())
}
