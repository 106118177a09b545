//! `loopmix recv`: takes messages from the running client, and prints them.

use std::io::{self, IsTerminal, Write};
use std::str::Utf8Chunk;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use base64::prelude::{BASE64_STANDARD, Engine};
use loopmix_base::config::Span;
use loopmix_client::Message;
use loopmix_client::remote::Remote;
use loopmix_protocol::{printable, printable_lines};

use crate::options::Config;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    config: Config,
    /// How many messages to wait for
    #[arg(long, value_name = "N", default_value_t = 1)]
    count: u64,
    /// Keep printing messages until interrupted
    #[arg(long, conflicts_with = "count")]
    follow: bool,
    /// Exit with status 1 if the messages have not all arrived in this time, such as 30s
    #[arg(long, value_name = "DURATION")]
    timeout: Option<Span>,
    /// Print a line of JSON for each message, with its sender and a handle for `reply`
    #[arg(long)]
    json: bool,
}

pub(crate) fn main(args: &Args) -> Result<()> {
    let (remote, status) = args.config.remote()?;
    for warning in &status.warnings {
        let _ = writeln!(io::stderr(), "note: {}", printable(warning));
    }
    receive(args, &remote).map_err(|error| args.config.advise(error))
}

fn receive(args: &Args, remote: &Remote) -> Result<()> {
    let start = Instant::now();
    let timeout = args.timeout.map_or(Duration::MAX, |span| span.0);
    let wanted = if args.follow { u64::MAX } else { args.count };
    for received in 0..wanted {
        let Some(message) = remote.receive(timeout.saturating_sub(start.elapsed()))? else {
            let status = remote.status()?;
            let incomplete = (status.incomplete > 0)
                .then(|| format!("{} more are incomplete", status.incomplete));
            let notes: String = incomplete
                .into_iter()
                .chain(status.problem)
                .chain(status.warnings)
                .map(|note| format!("; {note}"))
                .collect();
            bail!("timed out after {received} message(s){notes}");
        };
        // The client keeps a message until it has been written out.
        if let Err(error) = write(&message, args.json) {
            remote.release(message.id)?;
            return Err(error.into());
        }
        remote.confirm(message.id)?;
    }
    Ok(())
}

fn write(message: &Message, json: bool) -> io::Result<()> {
    let mut out = io::stdout().lock();
    if json {
        let line = serde_json::json!({
            "sender": message.sender.map(|address| address.to_string()),
            "fingerprint": message.sender.map(|address| address.fingerprint()),
            "handle": message.reply_to.to_string(),
            "bytes": message.body.len(),
            "text": str::from_utf8(&message.body).ok(),
            "base64": BASE64_STANDARD.encode(&message.body),
        });
        writeln!(out, "{}", printable(&line.to_string()))?;
    } else if out.is_terminal() {
        let sender = message.sender.map(|address| address.fingerprint());
        writeln!(out, "From {}:", sender.as_deref().unwrap_or("an anonymous sender"))?;
        let text = as_text(&message.body);
        // Indented, so that no message can pass part of itself off as another sender's.
        text.lines().try_for_each(|line| writeln!(out, "    {line}"))?;
    } else {
        out.write_all(&message.body)?;
    }
    out.flush()
}

fn as_text(bytes: &[u8]) -> String {
    let spell = |chunk: Utf8Chunk| {
        format!("{}{}", printable_lines(chunk.valid()), chunk.invalid().escape_ascii())
    };
    bytes.utf8_chunks().map(spell).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_harmless_text_reaches_a_terminal() {
        let bytes = ["é\t\n\x1b[2J\r\u{9b}\u{202e}".as_bytes(), b"\xff"].concat();
        assert_eq!(as_text(&bytes), "é\t\n\\u001b[2J\\u000d\\u009b\\u202e\\xff");
    }
}
