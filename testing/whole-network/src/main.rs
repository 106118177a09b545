//! Runs seeds of the whole-network simulation. `scripts/whole-network` builds and starts it.

#![forbid(unsafe_code)]

use std::num::NonZero;
use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::{ArgGroup, Parser};
use loopmix_whole_network::{MailTally, Outcome, run_seed};

/// Runs a whole loopmix network on a virtual clock, with faults drawn from a seed, and checks the
/// manual's promises.
#[derive(Parser)]
#[command(name = "scripts/whole-network")]
#[command(group = ArgGroup::new("runs").required(true).args(["seed", "seeds"]))]
struct Args {
    /// Run this seed. Fails if it breaks a promise
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Print the seed's faults, drops and messages, and every host's log
    #[arg(long, conflicts_with = "seeds")]
    trace: bool,
    /// Run this many seeds, on all cores. Fails if any breaks a promise
    #[arg(long, value_name = "COUNT", conflicts_with = "seed")]
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    seeds: Option<u64>,
    /// The first of those seeds
    #[arg(long, value_name = "N", default_value = "0", conflicts_with = "seed")]
    from: u64,
}

fn main() -> Result<ExitCode> {
    let args = Args::parse();
    let has_passed = match args.seed {
        Some(seed) => run_one(seed, args.trace)?,
        None => run_many(args.from, args.seeds.unwrap_or_default())?,
    };
    Ok(if has_passed { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn run_one(seed: u64, is_tracing: bool) -> Result<bool> {
    let start = Instant::now();
    let Outcome { simulated, violation, mail, digest } = run_seed(seed, is_tracing)?;
    eprintln!("{}", speed(simulated, start.elapsed()));
    println!("{}", describe(mail));
    match &violation {
        None => println!("seed {seed}: every promise is kept"),
        Some(violation) => println!("seed {seed}: {violation}"),
    }
    println!("digest {digest}");
    Ok(violation.is_none())
}

#[derive(Default)]
struct Totals {
    simulated: Duration,
    spent: Duration,
    mail: MailTally,
    failed: u64,
}

fn run_many(first: u64, count: u64) -> Result<bool> {
    let taken = AtomicU64::new(0);
    let totals = std::sync::Mutex::new(Totals::default());
    let work = || {
        while let Some(index) = Some(taken.fetch_add(1, Relaxed)).filter(|&index| index < count) {
            let seed = first.wrapping_add(index);
            let start = Instant::now();
            let outcome = run_seed(seed, false)?;
            let mut totals = loopmix_base::threads::lock(&totals);
            totals.spent += start.elapsed();
            totals.add(seed, &outcome);
        }
        anyhow::Ok(())
    };
    let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
    std::thread::scope(|scope| {
        let threads = Vec::from_iter((0..cores).map(|_| scope.spawn(work)));
        threads.into_iter().try_for_each(|thread| thread.join().expect("runs catch their panics"))
    })?;
    let Totals { simulated, spent, mail, failed } = totals.into_inner()?;
    eprintln!("{}, on each core", speed(simulated, spent));
    println!("{}", describe(mail));
    println!("{count} seeds: {} passed, {failed} failed", count - failed);
    Ok(failed == 0)
}

impl Totals {
    fn add(&mut self, seed: u64, outcome: &Outcome) {
        self.simulated += outcome.simulated;
        self.mail.sent += outcome.mail.sent;
        self.mail.received += outcome.mail.received;
        self.mail.kept += outcome.mail.kept;
        if let Some(violation) = &outcome.violation {
            println!("seed {seed}: {violation}");
            self.failed += 1;
        }
    }
}

fn describe(MailTally { sent, received, kept }: MailTally) -> String {
    format!("messages: {sent} sent, {received} received, {kept} of them after a wait at a provider")
}

fn speed(simulated: Duration, spent: Duration) -> String {
    let [simulated, spent] = [simulated, spent].map(|time| time.as_secs_f64());
    format!("{simulated:.0} s simulated in {spent:.2} s: {:.0} times real time", simulated / spent)
}
