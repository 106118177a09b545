//! The provider under test. It is a process of its own, so that its CPU time and memory can be told
//! from the load's, and so that it can be of another release.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use loopmix_node::Status;

use super::report::Sample;
use crate::machine::resident_bytes;
use crate::observer::{Observer, check_interrupt};
use crate::wait::wait_until;

/// A `loopmix` program, and the config that it is to use.
pub(super) struct Program {
    pub(super) binary: PathBuf,
    pub(super) config: PathBuf,
}

/// It is killed when this is dropped, or when the thread that started it ends.
pub(super) struct Running<'a> {
    program: &'a Program,
    child: Child,
}

impl Program {
    pub(super) fn import(&self, csv: &Path) -> Result<()> {
        self.output(self.command(&["user", "import"]).arg(csv)).map(drop)
    }

    pub(super) fn start(&self) -> Result<Running<'_>> {
        let mut command = self.command(&["run", "--parent", &std::process::id().to_string()]);
        command.process_group(0).stdout(Stdio::null()).stderr(File::create(self.log())?);
        Ok(Running { program: self, child: command.spawn().with_context(|| self.cannot_run())? })
    }

    fn command(&self, verb: &[&str]) -> Command {
        let mut command = Command::new(&self.binary);
        command.args(verb).arg("--config").arg(&self.config).stdin(Stdio::null());
        command
    }

    fn output(&self, command: &mut Command) -> Result<Vec<u8>> {
        let output = command.output().with_context(|| self.cannot_run())?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
        Ok(output.stdout)
    }

    fn cannot_run(&self) -> String {
        format!("cannot run {}", self.binary.display())
    }

    fn log(&self) -> PathBuf {
        self.config.with_file_name("log")
    }
}

impl Running<'_> {
    pub(super) fn wait_until_serving(&mut self, observer: &dyn Observer) -> Result<()> {
        wait_until("the provider to serve", Duration::from_secs(300), || {
            check_interrupt(observer)?;
            std::thread::sleep(Duration::from_millis(50));
            self.check_alive().map(|()| self.status().is_ok_and(|status| status.serving))
        })
    }

    pub(super) fn check_alive(&mut self) -> Result<()> {
        let Some(status) = self.child.try_wait()? else { return Ok(()) };
        let log = fs::read_to_string(self.program.log()).unwrap_or_default();
        let last_line = log.lines().last().unwrap_or_default().trim_start_matches("error: ");
        bail!("the provider has ended ({status}): {last_line}")
    }

    pub(super) fn status(&self) -> Result<Status> {
        let output = self.program.command(&["status", "--json"]).output()?;
        serde_json::from_slice(&output.stdout).context("the provider gives no status")
    }

    pub(super) fn sample(&self) -> Result<Sample> {
        Ok(Sample {
            at: Instant::now(),
            cpu_times: cpu_times(self.child.id())?,
            status: self.status()?,
        })
    }

    /// Its resident memory, without the files that it maps: the replay filters and the spool.
    pub(super) fn private_bytes(&self) -> u64 {
        resident_bytes(self.child.id(), "RssAnon").unwrap_or(0)
    }
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// The CPU time of each thread of a process so far, by name.
pub(super) fn cpu_times(process: u32) -> Result<BTreeMap<String, Duration>> {
    let read = |task: &Path| {
        let name = fs::read_to_string(task.join("comm")).ok()?;
        let counts = fs::read_to_string(task.join("schedstat")).ok()?;
        let time = Duration::from_nanos(counts.split(' ').next()?.parse().ok()?);
        Some((name.trim().to_owned(), time))
    };
    let mut times = BTreeMap::new();
    for task in fs::read_dir(format!("/proc/{process}/task"))?.flatten() {
        if let Some((name, time)) = read(&task.path()) {
            *times.entry(name).or_default() += time;
        }
    }
    ensure!(!times.is_empty(), "this kernel does not give each thread's CPU time");
    Ok(times)
}
