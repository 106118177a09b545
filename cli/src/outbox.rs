//! `loopmix outbox`: lists a running client's outgoing messages, and what has become of each.

use std::io::Write;

use anyhow::{Context, Result};
use loopmix_client::{Address, OutboxEntry, OutboxId};

use crate::options::Config;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    config: Config,
    /// List only the message with this id, as `send --print-id` printed it
    id: Option<OutboxId>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub(crate) fn main(args: &Args) -> Result<()> {
    let (remote, _) = args.config.remote()?;
    let entries = match args.id {
        Some(id) => {
            vec![remote.outcome(id)?.with_context(|| format!("the outbox has no message {id}"))?]
        }
        None => remote.outbox()?,
    };
    let mut out = std::io::stdout().lock();
    if args.json {
        return Ok(writeln!(out, "{}", serde_json::json!({ "messages": entries }))?);
    }
    writeln!(
        out,
        "{:>6}  {:9}  {:>7}  {:>7}  {:29}  reason",
        "id", "state", "bytes", "packets", "recipient's fingerprint"
    )?;
    for OutboxEntry { id, state, bytes, packets_sent, to, reason, .. } in entries {
        let to = to.and_then(|address| address.parse::<Address>().ok());
        let to = to.map_or("(anonymous mail)".into(), |address| address.fingerprint());
        let line = format!(
            "{id:>6}  {state:9}  {bytes:>7}  {packets_sent:>7}  {to:29}  {}",
            reason.unwrap_or_default()
        );
        writeln!(out, "{}", line.trim_end())?;
    }
    Ok(())
}
