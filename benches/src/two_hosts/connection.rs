//! The control connection.

use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use loopmix_protocol::Parameters;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::forward::router::{Target, Trial};

pub(super) const VERSION: u32 = 1;
const MAX_BYTES: usize = 1 << 20;

/// The other side may be building packets all this time.
const PATIENCE: Duration = Duration::from_secs(1800);

/// What the router's host says first.
#[derive(Serialize, Deserialize)]
pub(super) struct Greeting {
    pub(super) version: u32,
    pub(super) target: Target,
    pub(super) parameters: Parameters,
    /// The packets a second that one of its cores can unwrap.
    pub(super) core_ceiling: f64,
}

/// The answer to each is a status, or the text of an error.
#[derive(Serialize, Deserialize)]
pub(super) enum Request {
    Restart(Box<Trial>),
    Status,
}

pub(super) struct Connection(BufReader<TcpStream>);

impl Connection {
    pub(super) fn new(stream: TcpStream) -> Result<Self> {
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(Duration::from_millis(200)))?;
        Ok(Self(BufReader::new(stream)))
    }

    pub(super) fn send(&mut self, message: &impl Serialize) -> Result<()> {
        let line = serde_json::to_string(message)? + "\n";
        self.0.get_mut().write_all(line.as_bytes()).context("the other host has hung up")
    }

    /// `None` means that the other side has hung up. `go_on` is asked while nothing comes.
    pub(super) fn receive<T: DeserializeOwned>(
        &mut self,
        go_on: impl Fn() -> Result<()>,
    ) -> Result<Option<T>> {
        let mut line = Vec::new();
        let start = Instant::now();
        loop {
            match (&mut self.0).take((MAX_BYTES - line.len()) as u64).read_until(b'\n', &mut line) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => go_on()?,
                Err(error) => return Err(error).context("the connection to the other host failed"),
                Ok(_) if line.is_empty() => return Ok(None),
                Ok(_) => {
                    return serde_json::from_slice(&line)
                        .context("the other host is not this release's `loopmix bench`");
                }
            }
            ensure!(start.elapsed() < PATIENCE, "the other host has fallen silent");
        }
    }
}
