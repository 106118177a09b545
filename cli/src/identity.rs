//! `loopmix identity`: prints again what `loopmix init` printed.

use std::io::Write;

use anyhow::Result;
use loopmix_base::config::Role;
use loopmix_setup::Introduction;

use crate::options::Config;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    config: Config,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub(crate) fn main(args: &Args) -> Result<()> {
    let introduction = Introduction::of(&args.config.read()?)?;
    let Introduction { role, identity, entry } = &introduction;
    let output = if args.json {
        serde_json::json!({ "role": role, "identity": identity, "entry": entry }).to_string() + "\n"
    } else if *role == Role::Client {
        // Nobody needs a client's identity, and it would be mistaken for the account key.
        introduction.next_step()
    } else {
        format!("This {role}'s identity is {identity}.\n{}", introduction.next_step())
    };
    Ok(std::io::stdout().write_all(output.as_bytes())?)
}
