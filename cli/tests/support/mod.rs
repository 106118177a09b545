//! Running the real binary.

#![allow(dead_code, clippy::unwrap_used, reason = "each test program uses a part of this")]

pub(crate) mod documents;
pub(crate) mod lan;
pub(crate) mod mail;
pub(crate) mod net;
pub(crate) mod notify_socket;
pub(crate) mod stand_in;
pub(crate) mod testbed;

use std::ffi::OsString;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

/// How a command ended.
#[derive(Debug)]
pub(crate) struct Ran {
    pub(crate) code: Option<i32>,
    pub(crate) stdout: Vec<u8>,
    pub(crate) stderr: String,
}

/// The binary under test: the one that Cargo built, unless `LOOPMIX_BINARY` names another.
pub(crate) fn binary_path() -> OsString {
    std::env::var_os("LOOPMIX_BINARY").unwrap_or_else(|| env!("CARGO_BIN_EXE_loopmix").into())
}

/// A path in the repository.
pub(crate) fn checkout(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

/// `loopmix` with the space-separated `arguments`.
pub(crate) fn loopmix(arguments: &str) -> Command {
    let mut command = Command::new(binary_path());
    command.args(arguments.split_whitespace());
    command
}

/// Runs `command` to its end, with `input` on standard input.
pub(crate) fn run(command: &mut Command, input: &[u8]) -> Ran {
    let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = piped.spawn().unwrap();
    let mut stdin = child.stdin.take().unwrap();
    let output = std::thread::scope(|scope| {
        // A command that fails early need not read its input.
        scope.spawn(move || stdin.write_all(input));
        child.wait_with_output().unwrap()
    });
    let stderr = String::from_utf8_lossy(&output.stderr).into_owned();
    Ran { code: output.status.code(), stdout: output.stdout, stderr }
}

impl Ran {
    /// The standard output of a command that must have succeeded.
    #[track_caller]
    pub(crate) fn text(&self) -> &str {
        assert_eq!(self.code, Some(0), "{}", self.stderr);
        str::from_utf8(&self.stdout).unwrap()
    }

    /// The same, as JSON.
    #[track_caller]
    pub(crate) fn json(&self) -> serde_json::Value {
        serde_json::from_str(self.text()).unwrap()
    }

    /// Checks the exit status, and that the message has all of `words`.
    #[track_caller]
    pub(crate) fn failed(&self, code: i32, words: &[&str]) {
        assert_eq!(self.code, Some(code), "{}", self.stderr);
        assert!(words.iter().all(|word| self.stderr.contains(word)), "{words:?}: {}", self.stderr);
    }
}
