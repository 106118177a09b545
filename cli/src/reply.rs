//! `loopmix reply`: queues a reply with the running client.

use anyhow::Result;
use loopmix_client::ReplyHandle;

use crate::send::Submission;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    submission: Submission,
    /// The message's `handle`, as `loopmix recv --json` printed it
    handle: ReplyHandle,
}

pub(crate) fn main(args: &Args) -> Result<()> {
    args.submission.submit(|remote, body| remote.reply(&args.handle, body))
}
