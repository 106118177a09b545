//! `loopmix backup` and `loopmix restore`.

use std::io::{IsTerminal, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use loopmix_setup::backup::{self, Restored, Saved};

use crate::options::{Config, UsageError};
use crate::streams::{Input, Output, is_standard_output};

#[derive(clap::Args)]
pub(crate) struct BackupArgs {
    #[command(flatten)]
    config: Config,
    /// The file to write, or - for standard output; it will hold the member's secret key
    file: PathBuf,
}

#[derive(clap::Args)]
pub(crate) struct RestoreArgs {
    #[command(flatten)]
    config: Config,
    /// The file that `loopmix backup` wrote, or - for standard input
    file: PathBuf,
    /// Move aside a database or another identity that is in the way
    #[arg(long)]
    replace: bool,
}

pub(crate) fn backup(BackupArgs { config, file }: &BackupArgs) -> Result<()> {
    let config = config.read()?;
    let mut out = std::io::stdout();
    let Saved { caveat, .. } = if is_standard_output(file) {
        let problem = "a backup holds a secret key; send it to a pipe or a file, not to a terminal";
        ensure!(!out.is_terminal(), UsageError(problem.into()));
        backup::stream(&config, Output::standard()?)?
    } else {
        let saved = backup::save(&config, file)?;
        let files = saved.files.join(", ");
        writeln!(out, "Wrote {}, with the config and {files}. Keep it secret.", file.display())?;
        saved
    };
    if let Some(caveat) = caveat {
        let _ = writeln!(std::io::stderr(), "warning: {caveat}");
    }
    Ok(())
}

pub(crate) fn restore(RestoreArgs { config, file, replace }: &RestoreArgs) -> Result<()> {
    let path = config.destination()?;
    let input = Input::open(file)?;
    let problem = "a backup cannot be typed; name its file, or send it through a pipe";
    ensure!(!input.is_terminal(), UsageError(problem.into()));
    let failure = format!("cannot restore {}", input.name);
    let Restored { role, wrote_config, set_aside } =
        backup::restore(input, &path, *replace).context(failure)?;
    let mut out = std::io::stdout();
    let fate = if wrote_config { "wrote" } else { "kept" };
    writeln!(out, "Restored the {role}, and {fate} {}.", path.display())?;
    if let Some(folder) = set_aside {
        writeln!(out, "What was in the way is now in {}.", folder.display())?;
    }
    Ok(())
}
