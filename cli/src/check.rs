//! `loopmix check`: validates a config, and prints it with the defaults filled in.

use std::io::Write;

use anyhow::Result;
use loopmix_authority::AuthorityConfig;
use loopmix_base::config::Role;
use loopmix_client::ClientConfig;
use loopmix_node::NodeConfig;
use loopmix_protocol::printable_lines;

use crate::options::Config;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    config: Config,
}

pub(crate) fn main(args: &Args) -> Result<()> {
    let file = args.config.read()?;
    let description = match file.role()? {
        Role::Mix | Role::Provider => NodeConfig::from_file(&file)?.describe()?,
        Role::Authority => AuthorityConfig::from_file(&file)?.describe()?,
        Role::Client => ClientConfig::from_file(&file)?.describe()?,
    };
    Ok(std::io::stdout().write_all(printable_lines(&description).as_bytes())?)
}
