//! The `--config` flag and the usage error, which several verbs share.

use std::fmt;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use loopmix_base::config::{self, ConfigFile};
use loopmix_base::disk::text;
use loopmix_base::sockets::control_socket::{self, NotRunning};
use loopmix_client::remote::Remote;
use loopmix_client::{ClientConfig, Status};
use loopmix_setup::service;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::streams::{Input, is_standard_input};

/// How long to wait for a client's control socket to appear.
const START_UP: Duration = Duration::from_secs(1);

/// The `--config` flag.
#[derive(clap::Args)]
pub(crate) struct Config {
    /// The config file, the folder that has it, or - for standard input [default: /etc/loopmix/config.toml]
    #[arg(long = "config", short = 'c', value_name = "FILE")]
    path: Option<PathBuf>,
}

impl Config {
    pub(crate) fn read(&self) -> Result<ConfigFile> {
        let problem = format!("give --config FILE; there is no config in {}", service::FOLDER);
        let path = self.path.clone().or_else(service::config).ok_or(UsageError(problem))?;
        read_config(&path)
    }

    /// Where the config is to be, whether or not it is there yet.
    pub(crate) fn destination(&self) -> Result<PathBuf> {
        let path = self.path.clone().unwrap_or(service::FOLDER.into());
        let problem = "--config must name the file or the folder to restore to";
        ensure!(!is_standard_input(&path), UsageError(problem.into()));
        let is_file =
            path.is_file() || (!path.is_dir() && path.extension().is_some_and(|it| it == "toml"));
        Ok(if is_file { path } else { path.join(config::FILE_NAME) })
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

/// In a config on standard input, relative paths start from the working directory.
pub(crate) fn read_config(path: &Path) -> Result<ConfigFile> {
    static STANDARD_INPUT: OnceLock<String> = OnceLock::new();
    if !is_standard_input(path) {
        return Ok(ConfigFile::read(path)?);
    }
    let text = match STANDARD_INPUT.get() {
        Some(text) => text,
        None => {
            let limit = config::MAX_BYTES as u64;
            let mut bytes = Vec::new();
            let read = Input::standard()?.take(limit + 1).read_to_end(&mut bytes);
            let text = read
                .map_err(Into::into)
                .and_then(|length| text::check_size(length as u64, limit))
                .and_then(|()| text::decode(&bytes))
                .context("cannot read standard input")
                .map_err(|error| UsageError(format!("{error:#}")))?;
            STANDARD_INPUT.get_or_init(|| text.to_string())
        }
    };
    Ok(ConfigFile::draft(Path::new("standard input"), text))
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
