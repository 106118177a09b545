//! `loopmix net`: creates and runs a test network on loopback.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use loopmix_setup::{Loopback, ProcessSet};

use crate::signals::{BRIEFLY, Signals};

#[derive(clap::Subcommand)]
pub(crate) enum Verb {
    /// Create the configs and keys of a test network that runs on loopback, without root
    Init(InitArgs),
    /// Run every member of a test network, each as its own process, until interrupted
    Up {
        /// The folder that `net init` wrote
        #[arg(value_name = "DIR")]
        root: PathBuf,
    },
}

#[derive(clap::Args)]
pub(crate) struct InitArgs {
    /// The folder to create the network in, with a subfolder for each member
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
        let names = names.join(", ");
        format!("Wrote configs in {root} for {names}.\nStart them with: loopmix net up {root}")
    };
    Ok(writeln!(std::io::stdout(), "{output}")?)
}

fn up(root: &Path) -> Result<()> {
    let mut signals = Signals::listen()?;
    let mut processes = ProcessSet::new(root, |name, line| {
        let _ = writeln!(std::io::stderr(), "{name:11} {line}");
    });
    for name in processes.names()? {
        processes.start(&name)?;
    }
    let mut stop_requested = false;
    while processes.supervise()? {
        if signals.wait(BRIEFLY).is_some() {
            processes.terminate();
            stop_requested = true;
        }
    }
    ensure!(stop_requested, "every process of the network has ended");
    Ok(())
}
