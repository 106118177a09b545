//! `loopmix init`: writes a new config and identity, and prints the next step.

use std::io::Write;

use anyhow::Result;
use loopmix_setup::Init;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    init: Init,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub(crate) fn main(Args { init, json }: &Args) -> Result<()> {
    let created = init.write()?;
    let config = created.config.display().to_string();
    let output = if *json {
        serde_json::json!({ "config": config, "identity": created.identity }).to_string() + "\n"
    } else {
        format!("Wrote {config}. {}", created.next_step)
    };
    Ok(std::io::stdout().write_all(output.as_bytes())?)
}
