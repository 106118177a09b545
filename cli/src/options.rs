//! The `--config` flag, `-` as a file name, and the usage error, which several verbs share.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use loopmix_base::config::ConfigFile;
use loopmix_base::sockets::control_socket::{self, NotRunning};
use loopmix_client::remote::Remote;
use loopmix_client::{ClientConfig, Status};
use loopmix_setup::service;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// How long to wait for a client's control socket to appear.
const START_UP: Duration = Duration::from_secs(1);

/// The file name that stands for standard input or output.
pub(crate) const STANDARD_STREAM: &str = "-";

/// Where to read the `file` that a command line names.
pub(crate) fn input_path(file: &Path) -> &Path {
    if file == STANDARD_STREAM { Path::new("/dev/stdin") } else { file }
}

/// The `--config` flag.
#[derive(clap::Args)]
pub(crate) struct Config {
    /// The config file, or the folder that has it [default: /etc/loopmix/config.toml]
    #[arg(long = "config", short = 'c', value_name = "FILE")]
    path: Option<PathBuf>,
}

impl Config {
    pub(crate) fn read(&self) -> Result<ConfigFile> {
        let problem = format!("give --config FILE; there is no config in {}", service::FOLDER);
        let path = self.path.clone().or_else(service::config).ok_or(UsageError(problem))?;
        Ok(ConfigFile::read(&path)?)
    }

    /// Where the config is to be, whether or not it is there yet.
    pub(crate) fn destination(&self) -> PathBuf {
        let path = self.path.clone().unwrap_or(service::FOLDER.into());
        let is_file =
            path.is_file() || (!path.is_dir() && path.extension().is_some_and(|it| it == "toml"));
        if is_file { path } else { path.join(loopmix_base::config::FILE_NAME) }
    }

    pub(crate) fn client(&self) -> Result<ClientConfig> {
        Ok(ClientConfig::from_file(&self.read()?)?)
    }

    /// Connects to the running client. It retries briefly, as a script may have just started it.
    pub(crate) fn remote(&self) -> Result<(Remote, Status)> {
        let remote = Remote::new(&self.client()?);
        let start = Instant::now();
        loop {
            match remote.status() {
                Ok(status) => return Ok((remote, status)),
                Err(error) if error.is::<NotRunning>() && start.elapsed() < START_UP => {
                    std::thread::sleep(START_UP / 50);
                }
                Err(error) => return Err(self.advise(error)),
            }
        }
    }

    /// Sends a request to the process that runs from this config.
    pub(crate) fn ask<T: DeserializeOwned>(&self, request: &impl Serialize) -> Result<T> {
        control_socket::ask(&self.read()?.state_dir()?, request).map_err(|error| self.advise(error))
    }

    /// If the process is not running, says how to start it.
    pub(crate) fn advise(&self, error: anyhow::Error) -> anyhow::Error {
        if !error.is::<NotRunning>() {
            return error;
        }
        match &self.path {
            Some(path) => {
                anyhow!("{error}; start it with `loopmix run --config {}`", path.display())
            }
            None => anyhow!("{error}; start it with `systemctl start loopmix`"),
        }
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
