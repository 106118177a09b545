//! What several verbs share.

use std::fmt;
use std::path::PathBuf;

use loopmix_daemon::{ConfigError, ConfigFile};

/// The `--config` flag.
#[derive(clap::Args)]
pub(crate) struct Config {
    /// The TOML file that describes the process
    #[arg(long = "config", short = 'c', value_name = "FILE")]
    pub(crate) path: PathBuf,
}

impl Config {
    pub(crate) fn read(&self) -> Result<ConfigFile, ConfigError> {
        ConfigFile::read(&self.path)
    }
}

/// A mistake in the command line that its parser could not see. It gives exit status 2.
#[derive(Debug)]
pub(crate) struct UsageError(pub(crate) String);

impl fmt::Display for UsageError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for UsageError {}
