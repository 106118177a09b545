//! `loopmix completions` and `loopmix man`, both made from the command line's own definition.

use std::io::Write;
use std::path::PathBuf;

use anyhow::Result;
use clap::CommandFactory;
use clap_complete::Shell;
use loopmix_disk::files::explain;

use crate::Command;

#[derive(clap::Args)]
pub(crate) struct CompletionsArgs {
    /// The shell that is to read the script
    shell: Shell,
}

#[derive(clap::Args)]
pub(crate) struct ManArgs {
    /// The folder to write to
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
