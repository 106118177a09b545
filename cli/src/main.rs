//! The `loopmix` command. [`Command`] is its command line, and each [`Verb`] has its own module.

#![forbid(unsafe_code)]

mod address;
mod backup;
mod bench;
mod check;
mod demo;
mod doctor;
mod identity;
mod init;
mod logging;
mod manual;
mod net;
mod options;
mod outbox;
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
mod streams;
mod supervisor;
mod top;
mod user;

use std::io::{ErrorKind, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use loopmix_base::config::ConfigError;
use loopmix_protocol::printable_lines;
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
    /// Start a temporary network on this machine, and send mail through it
    Demo(demo::Args),
    /// Run a mix, provider, authority or client in the foreground
    Run(run::Args),
    /// Validate a config and print the settings in effect
    Check(check::Args),
    /// Print the state and counters of a running node, authority or client
    Status(status::Args),
    /// Show a live view of a running mix or provider
    Top(top::Args),
    /// Check whether this host is ready for a node, and print fixes without applying them
    Doctor(doctor::Args),
    /// Create the config and identity key of a new node, authority or client
    Init(init::Args),
    /// Print a member's public identity, and what others need in order to admit or trust it
    Identity(identity::Args),
    /// Save a member's config, identity, accounts and mail in one file; it may be running
    Backup(backup::BackupArgs),
    /// Put a stopped member's config, identity, accounts and mail back from a backup
    Restore(backup::RestoreArgs),
    /// Create and run a test network on this machine
    #[command(subcommand)]
    Net(net::Verb),
    /// Manage a provider's accounts
    #[command(subcommand)]
    User(user::Verb),
    /// Print a client's mail address
    Address(address::Args),
    /// Send standard input as one message, through a running client
    Send(send::Args),
    /// Wait for messages at a running client, and print them
    Recv(recv::Args),
    /// Send standard input as the reply to a received message
    Reply(reply::Args),
    /// List a running client's outgoing messages, and what has become of each
    Outbox(outbox::Args),
    /// Process single Sphinx packets, to test another implementation
    #[command(subcommand)]
    Sphinx(sphinx::Verb),
    /// Run a benchmark on this machine
    #[command(subcommand)]
    Bench(bench::Verb),
    /// Estimate a network's anonymity by simulation
    #[command(subcommand)]
    Simulate(simulate::Verb),
    /// Size a network for a number of users, with an optional latency or anonymity target
    Plan(plan::Args),
    /// Print the completion script for a shell
    Completions(manual::CompletionsArgs),
    /// Write the manual pages
    Man(manual::ManArgs),
}

fn main() -> ExitCode {
    let verb = Command::parse().verb;
    logging::init();
    signals::survive_file_size_limit();
    let result = match verb {
        Verb::Run(args) => run::main(&args),
        Verb::Check(args) => check::main(&args),
        Verb::Status(args) => status::main(&args),
        Verb::Top(args) => top::main(&args),
        Verb::Doctor(args) => doctor::main(&args),
        Verb::Init(args) => init::main(&args),
        Verb::Identity(args) => identity::main(&args),
        Verb::Backup(args) => backup::backup(&args),
        Verb::Restore(args) => backup::restore(&args),
        Verb::Net(verb) => net::main(&verb),
        Verb::Demo(args) => demo::main(&args),
        Verb::User(verb) => user::main(&verb),
        Verb::Address(args) => address::main(&args),
        Verb::Send(args) => send::main(&args),
        Verb::Recv(args) => recv::main(&args),
        Verb::Reply(args) => reply::main(&args),
        Verb::Outbox(args) => outbox::main(&args),
        Verb::Sphinx(verb) => sphinx::main(&verb),
        Verb::Simulate(verb) => simulate::main(&verb),
        Verb::Plan(args) => plan::main(&args),
        Verb::Bench(verb) => bench::main(&verb),
        Verb::Completions(args) => manual::completions(&args),
        Verb::Man(args) => manual::man(&args),
    };
    let code = result.map_or_else(|error| fail(&error), |()| ExitCode::SUCCESS);
    logging::finish();
    code
}

fn fail(error: &anyhow::Error) -> ExitCode {
    // A reader such as `head` may close the pipe early, which needs no message.
    let kind = error.downcast_ref::<std::io::Error>().map(std::io::Error::kind);
    if kind != Some(ErrorKind::BrokenPipe) {
        let line = format!("error: {}\n", printable_lines(&loopmix_base::error::describe(error)));
        let _ = logging::Sink.write_all(line.as_bytes());
    }
    let usage = error.is::<ConfigError>()
        || error.is::<UsageError>()
        || error.is::<BadSetup>()
        || error.is::<Impossible>();
    ExitCode::from(if usage { 2 } else { 1 })
}
