//! A real PostgreSQL server of a test's own.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::{PortBlock, Process, Signal, eventually, skip};

/// A server on a private loopback port, with passwords and TLS. It ends with the test.
#[derive(Debug)]
pub struct Postgres {
    server: Option<Process>,
    programs: PathBuf,
    ports: PortBlock,
    dir: TempDir,
}

impl Postgres {
    /// The password in [`url`](Self::url).
    pub const PASSWORD: &str = "only-for-tests";

    /// Starts one, or [skips](skip) the test if PostgreSQL is not installed.
    pub fn start() -> Option<Self> {
        let versions = Path::new("/usr/lib/postgresql").read_dir().into_iter().flatten().flatten();
        let Some(programs) = versions
            .map(|version| version.path().join("bin"))
            .find(|bin| bin.join("initdb").exists())
        else {
            skip("Debian's postgresql package");
            return None;
        };
        let dir = tempfile::tempdir().expect("a scratch folder");
        std::fs::set_permissions(&dir, PermissionsExt::from_mode(0o777))
            .expect("a folder for the server's user");
        let mut server = Self { server: None, programs, ports: PortBlock::reserve(), dir };
        let script = format!(
            "echo {} > password && {}/initdb --no-sync -E UTF8 --locale=C -A scram-sha-256 -U loopmix --pwfile=password data && \
             openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -keyout data/server.key \
             -out data/server.crt -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE",
            Self::PASSWORD,
            server.programs.display()
        );
        assert!(
            Process::spawn(server.as_its_user("sh").args(["-c", &format!("({script}) >&2")]))
                .wait()
                .success()
        );
        server.resume();
        Some(server)
    }

    /// How to reach it.
    pub fn url(&self) -> String {
        format!("postgres://loopmix:{}@{}/postgres", Self::PASSWORD, self.ports.address(0))
    }

    /// Its self-signed certificate.
    pub fn certificate(&self) -> PathBuf {
        self.dir.path().join("data/server.crt")
    }

    /// Runs SQL, and returns the bare result.
    #[track_caller]
    pub fn sql(&self, sql: &str) -> String {
        self.try_sql(sql).unwrap_or_else(|complaint| panic!("{complaint}"))
    }

    /// Stops it with no shutdown, so that it has to recover.
    pub fn crash(&mut self) {
        if let Some(mut server) = self.server.take() {
            server.signal(Signal::SIGQUIT);
            server.wait();
        }
    }

    /// Starts it again, and waits until it answers.
    pub fn resume(&mut self) {
        let mut command = self.as_its_user(&self.programs.join("postgres").to_string_lossy());
        command.args([
            "-D",
            "data",
            "-h",
            "127.0.0.1",
            "-k",
            "",
            "-l",
            "-p",
            &self.ports.base().to_string(),
        ]);
        self.server = Some(Process::spawn(&mut command));
        eventually("PostgreSQL", || self.try_sql("SELECT 1").is_ok());
    }

    fn try_sql(&self, sql: &str) -> Result<String, String> {
        let mut psql = Command::new(self.programs.join("psql"));
        let output = psql
            .args(["-XAtc", sql, &(self.url() + "?sslmode=disable")])
            .output()
            .expect("psql runs");
        let [stdout, stderr] =
            [output.stdout, output.stderr].map(|text| String::from_utf8_lossy(&text).into());
        if output.status.success() { Ok(stdout) } else { Err(stderr) }
    }

    /// PostgreSQL refuses to run as root.
    fn as_its_user(&self, program: &str) -> Command {
        let mut command = Command::new("setpriv");
        if nix::unistd::geteuid().is_root() {
            command.args(["--reuid=postgres", "--regid=postgres", "--clear-groups"]);
        }
        command.arg(program).current_dir(&self.dir);
        command
    }
}

impl Drop for Postgres {
    /// SIGKILL would leave its children and its shared memory behind.
    fn drop(&mut self) {
        self.crash();
    }
}
