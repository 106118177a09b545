//! What several verbs share.

use std::fmt;
use std::path::PathBuf;

use anyhow::{Result, anyhow};
use loopmix_daemon::control_socket::{self, NotRunning};
use loopmix_daemon::{ConfigError, ConfigFile};
use serde::Serialize;
use serde::de::DeserializeOwned;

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

    /// Puts a request to the process that runs from this config.
    pub(crate) fn ask<T: DeserializeOwned>(&self, request: &impl Serialize) -> Result<T> {
        control_socket::ask(&self.read()?.state_dir()?, request).map_err(|error| self.advise(error))
    }

    /// If the process is not running, says how to start it.
    pub(crate) fn advise(&self, error: anyhow::Error) -> anyhow::Error {
        if !error.is::<NotRunning>() {
            return error;
        }
        anyhow!("{error}; start it with `loopmix run --config {}`", self.path.display())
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
