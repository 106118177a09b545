//! `loopmix net`

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use loopmix_daemon::Span;
use loopmix_protocol::Rate;
use loopmix_setup::{Fleet, Loopback};

use crate::wishes::Wishes;

#[derive(clap::Subcommand)]
pub(crate) enum Verb {
    /// Write a network that runs on loopback, with no privileges
    Init(InitArgs),
    /// Run all of a network, a process each, until interrupted
    Up {
        /// The folder that `net init` wrote
        #[arg(value_name = "DIR")]
        root: PathBuf,
    },
}

#[derive(clap::Args)]
pub(crate) struct InitArgs {
    /// The folder to write
    #[arg(value_name = "DIR")]
    root: PathBuf,
    /// Mix layers
    #[arg(long, default_value = "3", value_parser = clap::value_parser!(u8).range(1..=10))]
    layers: u8,
    /// Mixes in each layer
    #[arg(long, default_value = "2")]
    mixes_per_layer: u8,
    /// Providers
    #[arg(long, default_value = "2")]
    providers: u8,
    /// Clients, registered with the providers in turn
    #[arg(long, default_value = "2", value_parser = clap::value_parser!(u16).range(..=1000))]
    clients: u16,
    /// How long each epoch's keys last
    #[arg(long, default_value = "20m")]
    epoch: Span,
    /// The mean delay at each hop
    #[arg(long, default_value = "50ms")]
    mean_delay: Span,
    /// Each node's loops per second
    #[arg(long, default_value = "10")]
    loop_rate: Rate,
    /// The authority's port; the nodes take the next ones
    #[arg(long, default_value = "7400")]
    base_port: u16,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub(crate) fn main(verb: &Verb) -> Result<()> {
    match verb {
        Verb::Init(args) => init(args),
        Verb::Up { root } => up(root),
    }
}

fn init(args: &InitArgs) -> Result<()> {
    let InitArgs {
        layers,
        mixes_per_layer,
        providers,
        clients,
        epoch,
        mean_delay,
        loop_rate,
        base_port,
        ..
    } = *args;
    let network = Loopback {
        layers,
        mixes_per_layer,
        providers,
        clients,
        epoch,
        mean_delay,
        loop_rate,
        base_port,
    };
    let names = network.write(&args.root)?;
    let root = args.root.display().to_string();
    let output = if args.json {
        serde_json::json!({ "dir": root, "members": names }).to_string()
    } else {
        format!("Wrote {}.\nRun them with: loopmix net up {root}", names.join(", "))
    };
    Ok(writeln!(std::io::stdout(), "{output}")?)
}

fn up(root: &Path) -> Result<()> {
    let mut wishes = Wishes::listen()?;
    let mut fleet = Fleet::new(root, |name, line| {
        let _ = writeln!(std::io::stderr(), "{name:11} {line}");
    });
    fleet.names()?.iter().try_for_each(|name| fleet.start(name))?;
    let mut asked = false;
    while fleet.supervise()? {
        if wishes.next().is_some() {
            fleet.terminate();
            asked = true;
        }
    }
    ensure!(asked, "every process of the network has ended");
    Ok(())
}
