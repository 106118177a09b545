//! The private Unix socket through which verbs such as `status` reach a running process.
//!
//! A connection carries one line of JSON each way: `{"version":1,"request":…}`, then `{"ok":…}` or
//! `{"error":"…"}`.

use std::fs::{self, File, Permissions};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

const NAME: &str = "control.sock";
const VERSION: u32 = 1;
const MAX_REQUEST_BYTES: u64 = 1 << 20;
const MAX_CONNECTIONS: usize = 64;
const PATIENCE: Duration = Duration::from_secs(10);

/// The request that every role answers.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Common {
    /// Asks for the role's status object.
    Status,
}

#[derive(Serialize, Deserialize)]
struct Question<T> {
    version: u32,
    request: T,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Answer<T> {
    Ok(T),
    Error(String),
}

/// No process listens on the socket.
#[derive(Debug, thiserror::Error)]
#[error("no process answers on {}", .0.display())]
pub struct NotRunning(PathBuf);

/// A socket's path may be only 107 bytes long, so it is reached through its open folder.
fn short_path(folder: &File) -> String {
    format!("/proc/self/fd/{}/{NAME}", folder.as_raw_fd())
}

/// Sends `request` to the process that runs on `state_dir`.
pub fn ask<T: DeserializeOwned>(state_dir: &Path, request: &impl Serialize) -> Result<T> {
    let path = state_dir.join(NAME);
    let connected = File::open(state_dir).and_then(|dir| UnixStream::connect(short_path(&dir)));
    let stream = connected.map_err(|error| match error.kind() {
        io::ErrorKind::PermissionDenied => {
            anyhow!(
                "{} is private; run this as root, or as the user of that process",
                path.display()
            )
        }
        _ => NotRunning(path.clone()).into(),
    })?;
    let exchange = || {
        set_timeouts(&stream)?;
        // A refusal can come, and the socket close, before the request has been read.
        let written = write_line(&stream, &Question { version: VERSION, request });
        let line = read_line(&stream, u64::MAX).or_else(|error| written.and(Err(error)))?;
        anyhow::Ok(serde_json::from_slice(&line)?)
    };
    match exchange().with_context(|| format!("no answer on {}", path.display()))? {
        Answer::Ok(value) => Ok(value),
        Answer::Error(message) => bail!(message),
    }
}

/// Answers requests until dropped.
#[derive(Debug)]
pub struct Server {
    folder: File,
    stopping: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Server {
    /// Listens in `state_dir`, which the caller must have locked. Each connection has a thread.
    pub fn start<T: DeserializeOwned>(
        state_dir: &Path,
        handler: impl Fn(T) -> Result<Value> + Send + Sync + 'static,
    ) -> Result<Self> {
        let bind = || {
            let folder = File::open(state_dir)?;
            let _ = fs::remove_file(short_path(&folder));
            let listener = UnixListener::bind(short_path(&folder))?;
            fs::set_permissions(short_path(&folder), Permissions::from_mode(0o600))?;
            io::Result::Ok((folder, listener))
        };
        let (folder, listener) =
            bind().map_err(crate::disk::files::explain("listen on", &state_dir.join(NAME)))?;
        let stopping = Arc::new(AtomicBool::new(false));
        let handler = Arc::new(handler);
        let stop = Arc::clone(&stopping);
        let accept = move || {
            for stream in listener.incoming().take_while(|_| !stop.load(Ordering::Acquire)) {
                let Ok(stream) = stream else {
                    thread::sleep(Duration::from_millis(20));
                    continue;
                };
                if Arc::strong_count(&handler) > MAX_CONNECTIONS {
                    let _ =
                        write_line(&stream, &Answer::<()>::Error("too many connections".into()));
                    continue;
                }
                let handler = Arc::clone(&handler);
                let _ = thread::Builder::new().spawn(move || converse(&stream, &*handler));
            }
        };
        let thread = crate::threads::spawn("control-socket", accept)?;
        Ok(Self { folder, stopping, thread: Some(thread) })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stopping.store(true, Ordering::Release);
        // A connection is what wakes the listener. If the socket was deleted, none ever will.
        if UnixStream::connect(short_path(&self.folder)).is_ok() {
            self.thread.take().map(JoinHandle::join);
        }
        let _ = fs::remove_file(short_path(&self.folder));
    }
}

fn converse<T: DeserializeOwned>(stream: &UnixStream, handler: impl Fn(T) -> Result<Value>) {
    let handle = || {
        set_timeouts(stream)?;
        let question: Question<Value> =
            serde_json::from_slice(&read_line(stream, MAX_REQUEST_BYTES)?)?;
        ensure!(question.version == VERSION, "the running process is another release; restart it");
        let request = serde_json::from_value(question.request);
        handler(request.context("the running process does not take this request")?)
    };
    let answer =
        handle().map_or_else(|error| Answer::Error(crate::error::describe(&error)), Answer::Ok);
    let _ = write_line(stream, &answer);
}

fn set_timeouts(stream: &UnixStream) -> io::Result<()> {
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_write_timeout(Some(PATIENCE))
}

fn write_line(mut stream: &UnixStream, value: &impl Serialize) -> Result<()> {
    Ok(stream.write_all((serde_json::to_string(value)? + "\n").as_bytes())?)
}

fn read_line(stream: &UnixStream, limit: u64) -> Result<Vec<u8>> {
    let mut line = Vec::new();
    match BufReader::new(stream.take(limit)).read_until(b'\n', &mut line) {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => bail!("it timed out"),
        read => read?,
    };
    ensure!(line.len() < limit as usize, "the line is longer than {limit} bytes");
    ensure!(line.ends_with(b"\n"), "the other side hung up");
    Ok(line)
}
