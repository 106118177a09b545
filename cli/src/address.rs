//! `loopmix address`: prints a client's mail address or account key.

use std::io::Write;

use anyhow::Result;
use loopmix_client::remote::Remote;

use crate::options::Config;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    config: Config,
    /// Print the account key instead, which the provider needs for `loopmix user add`
    #[arg(long)]
    account_key: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub(crate) fn main(args: &Args) -> Result<()> {
    let config = args.config.client()?;
    let (name, value) = if args.account_key {
        ("account_key", config.account_key()?.to_string())
    } else {
        ("address", config.address()?.to_string())
    };
    // The address is valid while the client is stopped, so this is a note and not an error.
    if !args.account_key
        && let Err(error) = Remote::new(&config).status()
    {
        let _ = writeln!(std::io::stderr(), "note: {}", args.config.advise(error));
    }
    let text = if args.json { serde_json::json!({ name: value }).to_string() } else { value };
    Ok(writeln!(std::io::stdout(), "{text}")?)
}
