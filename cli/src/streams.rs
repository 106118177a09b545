//! Files that a command line names, where `-` is standard input or output.
//!
//! Those two are used as they were inherited. Opening `/dev/stdin` would fail for a socket or for
//! another user's pipe, and would go back to the start of a file.

use std::fs::File;
use std::io::{self, ErrorKind, IsTerminal, Read, Seek, Write};
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use loopmix_base::disk::{files, text};

use crate::options::UsageError;

pub(crate) fn is_standard_input(path: &Path) -> bool {
    ["-", "/dev/stdin", "/dev/fd/0"].iter().any(|name| path == *name)
}

pub(crate) fn is_standard_output(path: &Path) -> bool {
    ["-", "/dev/stdout", "/dev/fd/1"].iter().any(|name| path == *name)
}

/// A file to read, or standard input.
pub(crate) struct Input {
    /// For messages.
    pub(crate) name: String,
    file: File,
}

impl Input {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        if is_standard_input(path) {
            return Self::standard();
        }
        let open = || match File::open(path)? {
            file if file.metadata()?.is_dir() => Err(ErrorKind::IsADirectory.into()),
            file => Ok(file),
        };
        let file = open().map_err(files::explain("read", path))?;
        Ok(Self { name: path.display().to_string(), file })
    }

    pub(crate) fn standard() -> Result<Self> {
        static IS_TAKEN: AtomicBool = AtomicBool::new(false);
        let problem = "standard input can be read only once; put the config in a file";
        ensure!(!IS_TAKEN.swap(true, Ordering::Relaxed), UsageError(problem.into()));
        let file =
            io::stdin().as_fd().try_clone_to_owned().context("cannot read standard input")?;
        Ok(Self { name: "standard input".into(), file: file.into() })
    }

    pub(crate) fn is_terminal(&self) -> bool {
        self.file.is_terminal()
    }

    /// Refuses a regular file for its size, without reading it. Of a pipe this says nothing.
    pub(crate) fn check_size(&mut self, limit: u64) -> Result<()> {
        let size = self.file.metadata().map_or(0, |file| file.len());
        let left = self.file.stream_position().map_or(0, |offset| size.saturating_sub(offset));
        text::check_size(left, limit).context(self.name.clone())
    }
}

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        blocking(|| self.file.read(buffer))
    }
}

/// Standard output, without a buffer.
pub(crate) struct Output(File);

impl Output {
    pub(crate) fn standard() -> io::Result<Self> {
        Ok(Self(io::stdout().as_fd().try_clone_to_owned()?.into()))
    }
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        blocking(|| self.0.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Writes a whole file, or standard output.
pub(crate) fn write(path: &Path, content: &str) -> Result<()> {
    if is_standard_output(path) {
        return Ok(Output::standard()?.write_all(content.as_bytes())?);
    }
    std::fs::write(path, content).map_err(files::explain("write", path))
}

/// A parent may hand down a descriptor that does not block. It shares that flag, so the flag stays.
fn blocking(mut transfer: impl FnMut() -> io::Result<usize>) -> io::Result<usize> {
    let mut pause = Duration::from_micros(50);
    loop {
        match transfer() {
            Err(error) if error.kind() == ErrorKind::WouldBlock => std::thread::sleep(pause),
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            result => return result,
        }
        pause = Duration::from_millis(20).min(2 * pause);
    }
}
