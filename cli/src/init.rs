//! `loopmix init`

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
    let made = init.write()?;
    let config = made.config.display().to_string();
    let output = if *json {
        serde_json::json!({ "config": config, "identity": made.identity }).to_string() + "\n"
    } else {
        format!("Wrote {config}. {}", made.next_step)
    };
    Ok(std::io::stdout().write_all(output.as_bytes())?)
}
