//! `loopmix check`

use std::io::Write;

use anyhow::Result;
use loopmix_router::NodeConfig;

use crate::options::Config;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    config: Config,
}

pub(crate) fn main(args: &Args) -> Result<()> {
    let description = NodeConfig::from_file(&args.config.read()?)?.describe()?;
    Ok(std::io::stdout().write_all(description.as_bytes())?)
}
