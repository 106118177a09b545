//! The control connection between the two hosts: one line of JSON for each message, over TCP.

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

/// Long, because the other side is silent while it builds its packets.
const RECEIVE_TIMEOUT: Duration = Duration::from_secs(1800);

/// The first message, from the router's host.
#[derive(Serialize, Deserialize)]
pub(super) struct Hello {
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
        self.0.get_mut().write_all(line.as_bytes()).context("the other host closed the connection")
    }

    /// `None` means that the other side closed the connection.
    pub(super) fn receive<T: DeserializeOwned>(
        &mut self,
        check_interrupt: impl Fn() -> Result<()>,
    ) -> Result<Option<T>> {
        let mut line = Vec::new();
        let start = Instant::now();
        loop {
            match (&mut self.0).take((MAX_BYTES - line.len()) as u64).read_until(b'\n', &mut line) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => check_interrupt()?,
                Err(error) => return Err(error).context("the connection to the other host failed"),
                Ok(_) if line.is_empty() => return Ok(None),
                Ok(_) => {
                    return serde_json::from_slice(&line)
                        .context("the other host is not this release's `loopmix bench`");
                }
            }
            ensure!(start.elapsed() < RECEIVE_TIMEOUT, "the other host has stopped answering");
        }
    }
}
