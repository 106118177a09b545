//! `loopmix doctor`

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use loopmix_config::ConfigFile;
use loopmix_inspect::doctor::examine;
use loopmix_setup::service;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The config to check the host for [default: the service's if there is one, else a typical mix]
    #[arg(long, short = 'c', value_name = "FILE")]
    config: Option<PathBuf>,
    /// Check this network interface for xdp, whatever the config says
    #[arg(long, value_name = "NAME")]
    interface: Option<String>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub(crate) fn main(args: &Args) -> Result<()> {
    let path = args.config.clone().or_else(service::config);
    let config = path.as_deref().map(ConfigFile::read).transpose()?;
    let report = examine(config.as_ref(), args.interface.as_deref())?;
    let text = if args.json { serde_json::to_string(&report)? + "\n" } else { report.to_string() };
    std::io::stdout().write_all(text.as_bytes())?;
    ensure!(report.failures == 0, "the host is not ready");
    Ok(())
}
