//! The `loopmix` command: one file for each verb.

#![forbid(unsafe_code)]

mod bench;
mod check;
mod init;
mod net;
mod options;
mod run;
mod sphinx;
mod status;

use std::io::{ErrorKind, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use loopmix_daemon::ConfigError;
use loopmix_setup::BadPlan;

use crate::options::UsageError;

/// A fast Loopix mix router, and the anonymity network around it.
#[derive(Parser)]
#[command(version)]
struct Command {
    #[command(subcommand)]
    verb: Verb,
}

#[derive(Subcommand)]
enum Verb {
    /// Run what a config describes, in the foreground
    Run(run::Args),
    /// Validate a config and print the settings in effect
    Check(check::Args),
    /// Ask a running process how it is doing
    Status(status::Args),
    /// Make the identity and the config of a new node or authority
    Init(init::Args),
    /// Make and run a network on loopback
    #[command(subcommand)]
    Net(net::Verb),
    /// Work on single Sphinx packets, to check another implementation
    #[command(subcommand)]
    Sphinx(sphinx::Verb),
    /// Measure this machine
    #[command(subcommand)]
    Bench(bench::Verb),
}

fn main() -> ExitCode {
    let verb = Command::parse().verb;
    loopmix_daemon::logging::init();
    let result = match verb {
        Verb::Run(args) => run::main(&args),
        Verb::Check(args) => check::main(&args),
        Verb::Status(args) => status::main(&args),
        Verb::Init(args) => init::main(args),
        Verb::Net(verb) => net::main(&verb),
        Verb::Sphinx(verb) => sphinx::main(&verb),
        Verb::Bench(verb) => bench::main(&verb),
    };
    result.map_or_else(|error| fail(&error), |()| ExitCode::SUCCESS)
}

fn fail(error: &anyhow::Error) -> ExitCode {
    // A reader such as `head` that has seen enough needs no message.
    let kind = error.downcast_ref::<std::io::Error>().map(std::io::Error::kind);
    if kind != Some(ErrorKind::BrokenPipe) {
        let _ = writeln!(std::io::stderr(), "error: {error:#}");
    }
    let usage = error.is::<ConfigError>() || error.is::<UsageError>() || error.is::<BadPlan>();
    ExitCode::from(if usage { 2 } else { 1 })
}
