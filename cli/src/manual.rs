//! `loopmix completions` and `loopmix man`: both are generated from the command line's definition.

use std::io::Write;
use std::path::PathBuf;

use anyhow::Result;
use clap::CommandFactory;
use clap_complete::Shell;
use loopmix_base::disk::files::explain;

use crate::Command;

#[derive(clap::Args)]
pub(crate) struct CompletionsArgs {
    /// The shell to write the script for
    shell: Shell,
}

#[derive(clap::Args)]
pub(crate) struct ManArgs {
    /// The folder to write the pages to
    #[arg(value_name = "DIR")]
    folder: PathBuf,
}

pub(crate) fn completions(args: &CompletionsArgs) -> Result<()> {
    // The generator panics on a pipe that has closed.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Command::command(), "loopmix", &mut script);
    Ok(std::io::stdout().write_all(&script)?)
}

pub(crate) fn man(ManArgs { folder }: &ManArgs) -> Result<()> {
    let write = || clap_mangen::generate_to(Command::command(), folder);
    std::fs::create_dir_all(folder).and_then(|()| write()).map_err(explain("write to", folder))
}
