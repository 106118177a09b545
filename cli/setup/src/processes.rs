//! Starts and supervises one child process for each config under a folder.

use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use loopmix_base::config::FILE_NAME;

use crate::draft::BadSetup;

/// A process that fails within this time counts as having failed to start.
const START_UP: Duration = Duration::from_secs(10);

type LogSink = Arc<dyn Fn(&str, &str) + Send + Sync>;

struct Member {
    name: String,
    child: Child,
    started: Instant,
    log_reader: JoinHandle<String>,
}

/// Child processes that run `loopmix run`. They are killed when this is dropped, or when the thread
/// that started them ends.
pub struct ProcessSet {
    root: PathBuf,
    log: LogSink,
    members: Vec<Member>,
    stopping: bool,
}

impl ProcessSet {
    /// Starts nothing yet. `log` will get each line that a member logs, with the member's name.
    pub fn new(root: &Path, log: impl Fn(&str, &str) + Send + Sync + 'static) -> Self {
        Self { root: root.into(), log: Arc::new(log), members: Vec::new(), stopping: false }
    }

    /// The names of the subfolders that have a config, sorted.
    pub fn names(&self) -> Result<Vec<String>, BadSetup> {
        let entries = self.root.read_dir().into_iter().flatten().flatten();
        let with_config = entries.filter(|entry| entry.path().join(FILE_NAME).exists());
        let mut names: Vec<_> =
            with_config.filter_map(|e| e.file_name().into_string().ok()).collect();
        if names.is_empty() {
            let root = self.root.display();
            return Err(BadSetup(format!(
                "{root} holds no network; make one with `loopmix net init`"
            )));
        }
        names.sort();
        Ok(names)
    }

    /// Starts the process in the folder `name`.
    pub fn start(&mut self, name: &str) -> Result<()> {
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["run", "--parent", &std::process::id().to_string(), "--config"]);
        command.arg(self.root.join(name).join(FILE_NAME));
        // Its own process group keeps the terminal's Ctrl-C from it, so it is signalled only once.
        command.process_group(0).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped());
        let mut child = command.spawn().with_context(|| format!("cannot start {name}"))?;
        let stderr = BufReader::new(child.stderr.take().context("no pipe to the child")?);
        let log = Arc::clone(&self.log);
        let source = name.to_owned();
        let log_reader = thread::spawn(move || {
            let lines = stderr.lines().map_while(Result::ok);
            lines.inspect(|line| log(&source, line)).last().unwrap_or_default()
        });
        log::debug!("{name} is process {}", child.id());
        self.members.push(Member { name: name.into(), child, started: Instant::now(), log_reader });
        Ok(())
    }

    /// Reaps the members that have ended, and returns whether any still runs. A failure to start is
    /// an error. A later exit is only logged, so that a user can kill a member to see the effect.
    pub fn supervise(&mut self) -> Result<bool> {
        let ended = |member: &mut Member| !matches!(member.child.try_wait(), Ok(None));
        for mut member in self.members.extract_if(.., ended) {
            let status = member.child.wait()?;
            let name = member.name;
            let last_line = member.log_reader.join().unwrap_or_default();
            match status.code() {
                _ if self.stopping => {}
                Some(1..) if member.started.elapsed() < START_UP => {
                    bail!("{name} could not start: {}", last_line.trim_start_matches("error: "));
                }
                _ => log::warn!("{name} has ended ({status}); the others keep running"),
            }
        }
        Ok(!self.members.is_empty())
    }

    /// Sends every member SIGTERM. A node sends its held packets first, unless signalled again.
    pub fn terminate(&mut self) {
        self.stopping = true;
        for member in &self.members {
            let _ = kill(Pid::from_raw(member.child.id().cast_signed()), Signal::SIGTERM);
        }
    }

    /// Called by a member: has Linux kill this process when `parent` ends, however that happens.
    pub fn die_with(parent: u32) -> Result<()> {
        nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?;
        anyhow::ensure!(std::os::unix::process::parent_id() == parent, "the parent has ended");
        Ok(())
    }
}

impl Drop for ProcessSet {
    fn drop(&mut self) {
        for member in &mut self.members {
            let _ = member.child.kill();
            let _ = member.child.wait();
        }
    }
}
