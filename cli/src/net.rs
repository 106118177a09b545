//! `loopmix net`

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use loopmix_setup::{Fleet, Loopback};

use crate::signals::Signals;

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
    #[command(flatten)]
    network: Loopback,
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
    let names = args.network.write(&args.root)?;
    let root = args.root.display().to_string();
    let output = if args.json {
        serde_json::json!({ "dir": root, "members": names }).to_string()
    } else {
        format!("Wrote {}.\nRun them with: loopmix net up {root}", names.join(", "))
    };
    Ok(writeln!(std::io::stdout(), "{output}")?)
}

fn up(root: &Path) -> Result<()> {
    let mut signals = Signals::listen()?;
    let mut fleet = Fleet::new(root, |name, line| {
        let _ = writeln!(std::io::stderr(), "{name:11} {line}");
    });
    fleet.names()?.iter().try_for_each(|name| fleet.start(name))?;
    let mut asked = false;
    while fleet.supervise()? {
        if signals.next().is_some() {
            fleet.terminate();
            asked = true;
        }
    }
    ensure!(asked, "every process of the network has ended");
    Ok(())
}
