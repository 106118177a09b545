//! The `loopmix` command: one file for each verb.

#![forbid(unsafe_code)]

mod address;
mod bench;
mod check;
mod demo;
mod doctor;
mod init;
mod logging;
mod manual;
mod net;
mod options;
mod plan;
mod progress;
mod recv;
mod reply;
mod run;
mod send;
mod signals;
mod simulate;
mod sphinx;
mod status;
mod supervisor;
mod top;
mod user;

use std::io::{ErrorKind, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use loopmix_config::ConfigError;
use loopmix_setup::BadSetup;
use loopmix_simulator::Impossible;

use crate::options::UsageError;

/// A fast Loopix mix router, and the anonymity network around it.
#[derive(Parser)]
#[command(name = "loopmix", version)]
struct Command {
    #[command(subcommand)]
    verb: Verb,
}

#[derive(Subcommand)]
enum Verb {
    /// Start a throwaway network, send mail through it, and show what happened
    Demo(demo::Args),
    /// Run what a config describes, in the foreground
    Run(run::Args),
    /// Validate a config and print the settings in effect
    Check(check::Args),
    /// Ask a running process how it is doing
    Status(status::Args),
    /// Watch a running mix or provider
    Top(top::Args),
    /// Check this host for a node, and print the commands that fix it; changes nothing
    Doctor(doctor::Args),
    /// Make the identity and the config of a new node, authority or client
    Init(init::Args),
    /// Make and run a network on loopback
    #[command(subcommand)]
    Net(net::Verb),
    /// Manage a provider's accounts
    #[command(subcommand)]
    User(user::Verb),
    /// Print a client's address
    Address(address::Args),
    /// Hand standard input to the running client as one message
    Send(send::Args),
    /// Write received messages to standard output
    Recv(recv::Args),
    /// Answer a message with standard input
    Reply(reply::Args),
    /// Work on single Sphinx packets, to check another implementation
    #[command(subcommand)]
    Sphinx(sphinx::Verb),
    /// Measure this machine
    #[command(subcommand)]
    Bench(bench::Verb),
    /// Measure anonymity on a model
    #[command(subcommand)]
    Simulate(simulate::Verb),
    /// Size a network for its users and a latency or entropy target
    Plan(plan::Args),
    /// Print the completion script for a shell
    Completions(manual::CompletionsArgs),
    /// Write the manual pages
    Man(manual::ManArgs),
}

fn main() -> ExitCode {
    let verb = Command::parse().verb;
    logging::init();
    let result = match verb {
        Verb::Run(args) => run::main(&args),
        Verb::Check(args) => check::main(&args),
        Verb::Status(args) => status::main(&args),
        Verb::Top(args) => top::main(&args),
        Verb::Doctor(args) => doctor::main(&args),
        Verb::Init(args) => init::main(&args),
        Verb::Net(verb) => net::main(&verb),
        Verb::Demo(args) => demo::main(&args),
        Verb::User(verb) => user::main(&verb),
        Verb::Address(args) => address::main(&args),
        Verb::Send(args) => send::main(&args),
        Verb::Recv(args) => recv::main(&args),
        Verb::Reply(args) => reply::main(&args),
        Verb::Sphinx(verb) => sphinx::main(&verb),
        Verb::Simulate(verb) => simulate::main(&verb),
        Verb::Plan(args) => plan::main(&args),
        Verb::Bench(verb) => bench::main(&verb),
        Verb::Completions(args) => manual::completions(&args),
        Verb::Man(args) => manual::man(&args),
    };
    result.map_or_else(|error| fail(&error), |()| ExitCode::SUCCESS)
}

fn fail(error: &anyhow::Error) -> ExitCode {
    // A reader such as `head` that has seen enough needs no message.
    let kind = error.downcast_ref::<std::io::Error>().map(std::io::Error::kind);
    if kind != Some(ErrorKind::BrokenPipe) {
        let _ = writeln!(std::io::stderr(), "error: {}", loopmix_error::describe(error));
    }
    let usage = error.is::<ConfigError>()
        || error.is::<UsageError>()
        || error.is::<BadSetup>()
        || error.is::<Impossible>();
    ExitCode::from(if usage { 2 } else { 1 })
}
