//! `loopmix address`: prints a client's mail address or account key.

use std::io::Write;

use anyhow::Result;
use loopmix_client::Address;
use loopmix_client::remote::Remote;

use crate::options::Config;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    config: Config,
    /// Print the account key instead, which the provider needs for `loopmix user add`
    #[arg(long)]
    account_key: bool,
    /// Print a short hash of the address instead, which `recv` shows for a sender; with an
    /// ADDRESS, that of someone else
    #[arg(long, value_name = "ADDRESS", conflicts_with = "account_key")]
    fingerprint: Option<Option<Address>>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub(crate) fn main(args: &Args) -> Result<()> {
    let (name, value) = match args.fingerprint {
        Some(Some(address)) => ("fingerprint", address.fingerprint()),
        Some(None) => ("fingerprint", args.config.client()?.address()?.fingerprint()),
        None if args.account_key => {
            ("account_key", args.config.client()?.account_key()?.to_string())
        }
        None => ("address", own_address(&args.config)?),
    };
    let text = if args.json { serde_json::json!({ name: value }).to_string() } else { value };
    Ok(writeln!(std::io::stdout(), "{text}")?)
}

fn own_address(config: &Config) -> Result<String> {
    let client = config.client()?;
    let address = client.address()?;
    // The address is valid while the client is stopped, so this is a note and not an error.
    if let Err(error) = Remote::new(&client).status() {
        let _ = writeln!(std::io::stderr(), "note: {}", config.advise(error));
    }
    Ok(address.to_string())
}
