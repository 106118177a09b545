//! `loopmix send`: queues a message with the running client, and can wait for its outcome.

use std::io::{IsTerminal, Read, Write};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use loopmix_base::config::Span;
use loopmix_benches::Observer;
use loopmix_client::remote::Remote;
use loopmix_client::{
    Address, Delivery, MAX_MESSAGE_BYTES, OutboxEntry, OutboxId, REPLY_BLOCKS, SendOptions,
};

use crate::options::Config;
use crate::progress::Progress;
use crate::streams::Input;

const POLL: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    submission: Submission,
    /// The recipient's mail address, as `loopmix address` prints it
    address: Address,
    /// Hide your address, and enclose reply blocks (single-use return paths) instead
    #[arg(long)]
    anonymous: bool,
    /// How many reply blocks to enclose; each carries 936 bytes at the default packet size
    #[arg(long, value_name = "N", default_value_t = REPLY_BLOCKS, requires = "anonymous")]
    reply_blocks: u8,
    /// Ask for a receipt, and repeat the message until one comes
    #[arg(long)]
    confirm: bool,
    /// Give up if there is no outcome in this time [default: 1d with --confirm, and else never]
    #[arg(long, value_name = "DURATION")]
    time_limit: Option<Span>,
}

/// The flags of a verb that hands standard input to the client.
#[derive(clap::Args)]
pub(crate) struct Submission {
    #[command(flatten)]
    config: Config,
    /// Print the message's id, by which `loopmix outbox` lists it
    #[arg(long)]
    print_id: bool,
    /// Wait for the message's outcome, and exit with status 1 if the client gives it up
    #[arg(long)]
    wait: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Submission {
    pub(crate) fn submit(
        &self,
        queue: impl FnOnce(&Remote, &[u8]) -> Result<OutboxId>,
    ) -> Result<()> {
        // Connect first, so that nobody types a long message for a client that is not running.
        let (remote, status) = self.config.remote()?;
        let body = read_body()?;
        let id = queue(&remote, &body).map_err(|error| self.config.advise(error))?;
        if let Some(problem) = status.problem {
            let _ =
                writeln!(std::io::stderr(), "note: queued until the client connects; {problem}");
        }
        if self.print_id && !self.json {
            writeln!(std::io::stdout(), "{id}")?;
        }
        let outcome = self.wait.then(|| await_outcome(&remote, id)).transpose();
        let outcome = outcome.map_err(|error| self.config.advise(error))?;
        if self.json {
            let state = outcome.as_ref().map_or(Delivery::Queued, |entry| entry.state);
            let reason = outcome.as_ref().and_then(|entry| entry.reason.as_ref());
            let report = serde_json::json!({ "queued_bytes": body.len(), "id": id, "state": state, "reason": reason });
            writeln!(std::io::stdout(), "{report}")?;
        }
        match outcome {
            Some(OutboxEntry { state: Delivery::GivenUp, reason, .. }) => {
                bail!("message {id} was given up: {}", reason.unwrap_or_default())
            }
            Some(entry) if !self.json => {
                Ok(writeln!(std::io::stderr(), "message {id}: {}", entry.state)?)
            }
            _ => Ok(()),
        }
    }
}

fn read_body() -> Result<Vec<u8>> {
    let input = Input::standard()?;
    if input.is_terminal() {
        let _ = writeln!(std::io::stderr(), "Type the message, and end it with Ctrl-D.");
    }
    let mut body = Vec::new();
    let limit = MAX_MESSAGE_BYTES as u64 + 1;
    input.take(limit).read_to_end(&mut body).context("cannot read standard input")?;
    Ok(body)
}

/// Shows progress on a terminal. An interruption leaves the message with the client.
fn await_outcome(remote: &Remote, id: OutboxId) -> Result<OutboxEntry> {
    let progress = std::io::stderr().is_terminal().then(Progress::without_cleanup);
    loop {
        let entry = remote.outcome(id)?.context("the message is no longer in the outbox")?;
        if entry.is_settled {
            return Ok(entry);
        }
        if let Some(progress) = &progress {
            let sent = entry.packets_sent as usize;
            progress.progress(
                entry.reason.as_deref().unwrap_or("sending"),
                sent,
                sent + entry.packets_left as usize,
            );
        }
        std::thread::sleep(POLL);
    }
}

pub(crate) fn main(args: &Args) -> Result<()> {
    let mut options = SendOptions::default();
    if args.anonymous {
        options = options.anonymous(args.reply_blocks);
    }
    if args.confirm {
        options = options.confirm();
    }
    if let Some(Span(limit)) = args.time_limit {
        options = options.time_limit(limit);
    }
    args.submission.submit(|remote, body| remote.send(&args.address, body, options))
}
