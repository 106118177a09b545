//! `loopmix reply`

use anyhow::Result;
use loopmix_client::ReplyHandle;

use crate::send::Submission;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    submission: Submission,
    /// The `handle` that `recv --json` gave
    handle: ReplyHandle,
}

pub(crate) fn main(args: &Args) -> Result<()> {
    args.submission.submit(|remote, body| remote.reply(&args.handle, body))
}
