//! Shows a long job's progress on standard error, and tells the job of Ctrl-C.

use std::io::{IsTerminal, Write, stderr};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use loopmix_benches::Observer;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

const ERASE_LINE: &str = "\r\x1b[K";

/// Redraws one line on a terminal, and otherwise adds a line now and then.
pub(crate) struct Progress {
    terminal: bool,
    interrupted: Arc<AtomicBool>,
    /// The task that was shown last, and when.
    shown: Mutex<(String, Instant)>,
}

impl Progress {
    /// From here on a signal asks the benchmark to stop, so that it can clean up.
    pub(crate) fn new() -> Result<Self> {
        let progress = Self::without_cleanup();
        for signal in [SIGINT, SIGTERM, SIGHUP] {
            signal_hook::flag::register(signal, Arc::clone(&progress.interrupted))
                .context("cannot handle signals")?;
        }
        Ok(progress)
    }

    /// For a job that a signal may simply end.
    pub(crate) fn without_cleanup() -> Self {
        let shown = Mutex::new((String::new(), Instant::now()));
        Self { terminal: stderr().is_terminal(), interrupted: Arc::default(), shown }
    }

    fn write(&self, text: &str) {
        let erase = if self.terminal { ERASE_LINE } else { "" };
        // The job goes on even if standard error is closed.
        let _ = write!(stderr(), "{erase}{text}");
    }
}

impl Observer for Progress {
    fn note(&self, text: &str) {
        self.write(&format!("note: {text}\n"));
    }

    fn progress(&self, task: &str, done: usize, total: usize) {
        let Ok(mut shown) = self.shown.try_lock() else { return };
        let interval = Duration::from_millis(if self.terminal { 100 } else { 2000 });
        let end = if self.terminal { "" } else { "\n" };
        if shown.0 != task || shown.1.elapsed() >= interval {
            *shown = (task.into(), Instant::now());
            self.write(&format!("{task}: {}%{end}", 100 * done / total.max(1)));
        }
    }

    fn interrupted(&self) -> bool {
        self.interrupted.load(Relaxed)
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.write("");
    }
}
