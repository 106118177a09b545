//! `loopmix simulate`

use std::io::Write;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use loopmix_benches::Observer;
use loopmix_simulator::{Attack, Experiment, Mix, Network, Runs};

use crate::options::UsageError;
use crate::progress::Progress;

/// A run that is over by then needs no progress.
const SILENCE: Duration = Duration::from_secs(2);

#[derive(clap::Subcommand)]
pub(crate) enum Verb {
    /// The pool size and the entropy of one Poisson mix
    Mix(Args<Mix>),
    /// How well an observer tells two senders apart: the paper's ε
    Network(Args<Network>),
    /// The n-1 attack: its chance of success, and the time until the loop alarm
    Attack(Args<Attack>),
}

#[derive(clap::Args)]
pub(crate) struct Args<E: clap::Args> {
    #[command(flatten)]
    experiment: E,
    #[command(flatten)]
    runs: Runs,
    /// Write the table to this file too
    #[arg(long, value_name = "FILE")]
    csv: Option<PathBuf>,
    /// Draw the sweep into this file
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
        if start.elapsed() > SILENCE {
            progress.progress("simulating", done, total);
        }
    })?;
    drop(progress);
    let text = if args.json { format!("{}\n", table.json()) } else { table.to_string() };
    std::io::stdout().write_all(text.as_bytes())?;
    let write = |path: &PathBuf, text| {
        std::fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
    };
    args.csv.iter().try_for_each(|path| write(path, table.csv()))?;
    args.svg.iter().try_for_each(|path| write(path, table.svg()?))
}
