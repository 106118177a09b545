//! `loopmix address`

use std::io::Write;

use anyhow::Result;
use loopmix_client::remote::Remote;

use crate::options::Config;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    config: Config,
    /// Print the key that the provider registers, in place of the address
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
    // An offline user's address is as good as any, so this is only a hint.
    if let (false, Err(silence)) = (args.account_key, Remote::new(&config).status()) {
        let _ = writeln!(std::io::stderr(), "note: {}", args.config.advise(silence));
    }
    let text = if args.json { serde_json::json!({ name: value }).to_string() } else { value };
    Ok(writeln!(std::io::stdout(), "{text}")?)
}
