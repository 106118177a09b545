//! A real PostgreSQL server of a test's own.

mod companions;

use std::fs;
use std::net::SocketAddr;
use std::os::unix::fs::chown;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use nix::unistd::{User, geteuid};
use tempfile::TempDir;

pub use self::companions::{Frozen, Pooler, SqlSession};
use crate::{PortBlock, Process, Programs, Signal, eventually, skip};

/// A server on a private loopback port, with passwords and TLS. It ends with the test.
#[derive(Debug)]
pub struct Postgres {
    server: Option<Process>,
    programs: PathBuf,
    /// Whom the server runs as, if the test runs as root.
    user: Option<User>,
    ports: PortBlock,
    dir: TempDir,
}

impl Postgres {
    /// The password in [`url`](Self::url).
    pub const PASSWORD: &str = "only-for-tests";

    /// Starts one, or [skips](skip) the test if PostgreSQL or OpenSSL is not installed.
    pub fn start() -> Option<Self> {
        let versions = Path::new("/usr/lib/postgresql").read_dir().into_iter().flatten().flatten();
        let Some(programs) = versions
            .map(|version| version.path().join("bin"))
            .find(|bin| bin.join("initdb").exists())
        else {
            skip("Debian's postgresql package");
            return None;
        };
        let openssl = Programs::find("openssl")?;
        let mut server = Self::without_data(programs)?;
        server.create_cluster();
        server.create_certificate(&openssl);
        server.resume();
        Some(server)
    }

    fn without_data(programs: PathBuf) -> Option<Self> {
        let dir = tempfile::tempdir().expect("a scratch folder");
        let user = if geteuid().is_root() { Some(hand_to_postgres(dir.path())?) } else { None };
        Some(Self { server: None, programs, user, ports: PortBlock::reserve(), dir })
    }

    fn create_cluster(&self) {
        fs::write(self.dir.path().join("password"), Self::PASSWORD).expect("a scratch file");
        self.hand_over("password");
        let flags =
            "--no-sync -E UTF8 --locale=C -A scram-sha-256 -U loopmix --pwfile=password data";
        run_to_success(self.as_its_user("initdb").args(flags.split(' ')));
    }

    fn create_certificate(&self, programs: &Programs) {
        let flags = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test \
            -keyout data/server.key -out data/server.crt \
            -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
        run_to_success(programs.command("openssl").args(flags.split(' ')).current_dir(&self.dir));
        self.hand_over("data/server.key");
        self.hand_over("data/server.crt");
    }

    fn hand_over(&self, file: &str) {
        let owner = self.user.as_ref().map(|user| user.uid.as_raw());
        chown(self.dir.path().join(file), owner, None).expect("a file for the server's user");
    }

    /// How to reach it.
    pub fn url(&self) -> String {
        Self::url_of(&[self.address()])
    }

    /// A URL with several hosts.
    pub fn url_of(servers: &[SocketAddr]) -> String {
        let hosts = Vec::from_iter(servers.iter().map(SocketAddr::to_string)).join(",");
        format!("postgres://loopmix:{}@{hosts}/postgres", Self::PASSWORD)
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.ports.address(0)
    }

    /// Replaces a file in its data folder, such as `server.crt`. It counts from the next start.
    pub fn put_file(&self, name: &str, content: impl AsRef<[u8]>) {
        let file = format!("data/{name}");
        fs::write(self.dir.path().join(&file), content).expect("a scratch file");
        self.hand_over(&file);
    }

    /// Its self-signed certificate.
    pub fn certificate(&self) -> PathBuf {
        self.dir.path().join("data/server.crt")
    }

    /// Runs SQL, and returns the bare result.
    #[track_caller]
    pub fn sql(&self, sql: &str) -> String {
        self.try_sql(sql).unwrap_or_else(|stderr| panic!("{stderr}"))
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
        let mut command = self.as_its_user("postgres");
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
        let output = self.psql().args(["-c", sql]).output().expect("psql runs");
        let [stdout, stderr] =
            [output.stdout, output.stderr].map(|text| String::from_utf8_lossy(&text).into());
        if output.status.success() { Ok(stdout) } else { Err(stderr) }
    }

    fn psql(&self) -> Command {
        let mut psql = Command::new(self.programs.join("psql"));
        psql.args(["-XAt", "-v", "ON_ERROR_STOP=1", "-d", &(self.url() + "?sslmode=disable")]);
        psql
    }

    /// A command for one of PostgreSQL's programs.
    fn as_its_user(&self, program: impl AsRef<Path>) -> Command {
        let mut command = Command::new(self.programs.join(program));
        if let Some(user) = &self.user {
            command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
        }
        command.current_dir(&self.dir);
        command
    }
}

/// Gives `dir` to the user `postgres`, or skips the test if root cannot.
fn hand_to_postgres(dir: &Path) -> Option<User> {
    let user = User::from_name("postgres").ok().flatten();
    let user = user.filter(|user| chown(dir, Some(user.uid.as_raw()), None).is_ok());
    if user.is_none() {
        skip("the user postgres, since PostgreSQL refuses to run as root");
    }
    user
}

fn run_to_success(command: &mut Command) {
    let mut process = Process::spawn(command.stdout(Stdio::null()));
    assert!(process.wait().success());
}

impl Drop for Postgres {
    /// SIGKILL would leave its children and its shared memory behind.
    fn drop(&mut self) {
        self.crash();
    }
}
