//! `loopmix doctor`: checks the host, and prints the findings.

mod examine;
mod finding;
mod host;
mod host_checks;
mod keys;
mod memory_checks;
mod nic;
mod nic_checks;
#[cfg(test)]
mod tests;

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use loopmix_setup::service;

use self::examine::examine;
use crate::options::read_config;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The config that this host is to run [default: /etc/loopmix/config.toml, or a typical mix]
    #[arg(long, short = 'c', value_name = "FILE")]
    config: Option<PathBuf>,
    /// Check for the xdp backend on this network interface, overriding the config
    #[arg(long, value_name = "NAME")]
    interface: Option<String>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub(crate) fn main(args: &Args) -> Result<()> {
    let path = args.config.clone().or_else(service::config);
    let config = path.as_deref().map(read_config).transpose()?;
    let report = examine(config.as_ref(), args.interface.as_deref())?;
    let text = if args.json { serde_json::to_string(&report)? + "\n" } else { report.to_string() };
    std::io::stdout().write_all(text.as_bytes())?;
    ensure!(report.failures == 0, "the host is not ready");
    Ok(())
}
