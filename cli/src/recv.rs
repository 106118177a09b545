//! `loopmix recv`: takes messages from the running client, and prints them.

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use base64::prelude::{BASE64_STANDARD, Engine};
use loopmix_client::Message;
use loopmix_client::remote::Remote;
use loopmix_config::Span;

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
        let _ = writeln!(io::stderr(), "note: {warning}");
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
        let line = escape(line.to_string().as_bytes(), |c| format!("\\u{:04x}", c as u32));
        writeln!(out, "{line}")?;
    } else if out.is_terminal() {
        let sender = message.sender.map(|address| address.fingerprint());
        writeln!(out, "From {}:", sender.as_deref().unwrap_or("an anonymous sender"))?;
        let text = escape(&message.body, |c| c.escape_default().to_string());
        // Indented, so that no message can pass part of itself off as another sender's.
        text.lines().try_for_each(|line| writeln!(out, "    {line}"))?;
    } else {
        out.write_all(&message.body)?;
    }
    out.flush()
}

/// Escapes the characters by which a sender could control the terminal or reorder the text.
fn escape(bytes: &[u8], spell: impl Fn(char) -> String) -> String {
    let is_direction_mark = |c| matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let is_harmful = |c: char| (c.is_control() && c != '\n' && c != '\t') || is_direction_mark(c);
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            if is_harmful(c) {
                text += &spell(c);
            } else {
                text.push(c);
            }
        }
        text += &chunk.invalid().escape_ascii().to_string();
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_harmless_text_reaches_a_terminal() {
        let bytes = ["é\t\n\x1b[2J\r\u{9b}\u{202e}".as_bytes(), b"\xff"].concat();
        let shown = escape(&bytes, |c| c.escape_default().to_string());
        assert_eq!(shown, "é\t\n\\u{1b}[2J\\r\\u{9b}\\u{202e}\\xff");
    }
}
