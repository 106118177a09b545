//! `loopmix backup` and `loopmix restore`.

use std::io::Write;
use std::path::PathBuf;

use anyhow::Result;
use loopmix_setup::backup::{self, Restored, Saved};

use crate::options::Config;

#[derive(clap::Args)]
pub(crate) struct BackupArgs {
    #[command(flatten)]
    config: Config,
    /// The file to write; it will hold the member's secret key
    file: PathBuf,
}

#[derive(clap::Args)]
pub(crate) struct RestoreArgs {
    #[command(flatten)]
    config: Config,
    /// The file that `loopmix backup` wrote
    file: PathBuf,
    /// Move aside a database or another identity that is in the way
    #[arg(long)]
    replace: bool,
}

pub(crate) fn backup(BackupArgs { config, file }: &BackupArgs) -> Result<()> {
    let Saved { files, caveat } = backup::save(&config.read()?, file)?;
    if let Some(caveat) = caveat {
        let _ = writeln!(std::io::stderr(), "warning: {caveat}");
    }
    let files = files.join(", ");
    Ok(writeln!(
        std::io::stdout(),
        "Wrote {}, with the config and {files}. Keep it secret.",
        file.display()
    )?)
}

pub(crate) fn restore(RestoreArgs { config, file, replace }: &RestoreArgs) -> Result<()> {
    let path = config.destination();
    let Restored { role, wrote_config, set_aside } = backup::restore(file, &path, *replace)?;
    let mut out = std::io::stdout();
    let fate = if wrote_config { "wrote" } else { "kept" };
    writeln!(out, "Restored the {role}, and {fate} {}.", path.display())?;
    if let Some(folder) = set_aside {
        writeln!(out, "What was in the way is now in {}.", folder.display())?;
    }
    Ok(())
}
