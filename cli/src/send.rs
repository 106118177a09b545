//! `loopmix send`: queues a message with the running client.

use std::io::{IsTerminal, Read, Write};

use anyhow::{Context, Result};
use loopmix_client::remote::Remote;
use loopmix_client::{Address, MAX_MESSAGE_BYTES, REPLY_BLOCKS};

use crate::options::Config;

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
}

/// The flags of a verb that hands standard input to the client.
#[derive(clap::Args)]
pub(crate) struct Submission {
    #[command(flatten)]
    config: Config,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Submission {
    pub(crate) fn submit(&self, queue: impl FnOnce(&Remote, &[u8]) -> Result<()>) -> Result<()> {
        // Connect first, so that nobody types a long message for a client that is not running.
        let (remote, status) = self.config.remote()?;
        if std::io::stdin().is_terminal() {
            let _ = writeln!(std::io::stderr(), "Type the message, and end it with Ctrl-D.");
        }
        let mut body = Vec::new();
        let limit = MAX_MESSAGE_BYTES as u64 + 1;
        std::io::stdin()
            .take(limit)
            .read_to_end(&mut body)
            .context("cannot read standard input")?;
        queue(&remote, &body).map_err(|error| self.config.advise(error))?;
        if let Some(problem) = status.problem {
            let _ =
                writeln!(std::io::stderr(), "note: queued until the client connects; {problem}");
        }
        if self.json {
            writeln!(std::io::stdout(), "{}", serde_json::json!({ "queued_bytes": body.len() }))?;
        }
        Ok(())
    }
}

pub(crate) fn main(args: &Args) -> Result<()> {
    let reply_blocks = args.anonymous.then_some(args.reply_blocks);
    args.submission.submit(|remote, body| remote.send(&args.address, body, reply_blocks))
}
