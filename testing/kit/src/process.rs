//! A child process that ends with its test.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

pub use nix::sys::signal::Signal;
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;

use crate::wait_for;

/// A running command whose standard error is kept, and shown if the test fails.
#[derive(Debug)]
pub struct Process {
    child: Child,
    label: String,
    log: Arc<Mutex<String>>,
    reader: JoinHandle<()>,
}

impl Process {
    /// Starts `command`.
    pub fn spawn(command: &mut Command) -> Self {
        let spawned = command.stdin(Stdio::null()).stderr(Stdio::piped()).spawn();
        let mut child = spawned.expect("the command starts");
        let stderr = BufReader::new(child.stderr.take().expect("standard error is piped"));
        let log = Arc::new(Mutex::new(String::new()));
        let sink = Arc::clone(&log);
        let reader = std::thread::spawn(move || {
            for line in stderr.lines().map_while(Result::ok) {
                sink.lock().expect("no holder panics").extend([&line, "\n"]);
            }
        });
        Self { child, label: format!("{command:?}"), log, reader }
    }

    /// Starts `command` with its standard error going to `log`, of which nothing is kept.
    pub fn spawn_logging_to(command: &mut Command, log: impl Into<Stdio>) -> Self {
        let child = command.stdin(Stdio::null()).stderr(log).spawn().expect("the command starts");
        Self {
            child,
            label: format!("{command:?}"),
            log: Arc::default(),
            reader: std::thread::spawn(|| {}),
        }
    }

    /// The process id.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Its standard error so far.
    pub fn log(&self) -> String {
        self.log.lock().expect("no holder panics").clone()
    }

    /// Waits until its standard error contains `text`.
    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        wait_for(&format!("the log line {text:?}"), || {
            let ended = self.reader.is_finished();
            let found = self.log().contains(text);
            assert!(found || !ended, "the process ended without logging {text:?}");
            found.then_some(())
        });
    }

    /// Sends it a signal, unless it has ended.
    pub fn signal(&mut self, signal: Signal) {
        if self.is_running() {
            let pid = Pid::from_raw(self.child.id().cast_signed());
            nix::sys::signal::kill(pid, signal).expect("our own child takes signals");
        }
    }

    /// Sends it SIGSTOP, and waits until all its threads have stopped.
    pub fn suspend(&mut self) {
        self.signal(Signal::SIGSTOP);
        let pid = Pid::from_raw(self.child.id().cast_signed());
        let status = waitpid(pid, Some(WaitPidFlag::WUNTRACED));
        assert!(matches!(status, Ok(WaitStatus::Stopped(..))), "{status:?}");
    }

    /// Whether it has not yet ended.
    pub fn is_running(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }

    /// Waits for it to end.
    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_for("a process to end", || self.child.try_wait().ok().flatten())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("--- {}\n{}", self.label, self.log());
        }
    }
}
