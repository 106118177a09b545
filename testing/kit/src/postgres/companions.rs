//! What surrounds a server in production: standbys, poolers, other sessions, and freezes.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Stdio};

use nix::sys::signal::kill;
use nix::unistd::Pid;

use super::{Postgres, run_to_success};
use crate::programs::locate_or_skip;
use crate::{Process, Signal, eventually};

/// Processes of a server that are stopped until this is dropped.
#[derive(Debug)]
pub struct Frozen(Vec<Pid>);

/// PgBouncer in transaction mode. It wipes a session after each transaction.
#[derive(Debug)]
pub struct Pooler {
    _process: Process,
    url: String,
}

/// A session that stays open, and so can hold locks.
#[derive(Debug)]
pub struct SqlSession(Child);

impl Postgres {
    /// Starts a standby that streams from this server.
    pub fn standby(&self) -> Self {
        let mut standby = Self::without_data(self.programs.clone()).expect("as for the primary");
        let flags = ["-D", "data", "-R", "--no-sync", "--checkpoint=fast", "-d", &self.url()];
        run_to_success(standby.as_its_user("pg_basebackup").args(flags));
        standby.resume();
        standby
    }

    /// Waits until this standby has all that the `primary` has, and lets it get nothing more.
    pub fn fall_behind(&self, primary: &Self) {
        let end = primary.sql("SELECT pg_current_wal_flush_lsn()");
        let has_all = format!("SELECT pg_last_wal_replay_lsn() >= '{}'", end.trim());
        eventually("the standby", || self.sql(&has_all).trim() == "t");
        self.set("primary_conninfo", "");
        eventually("its stream to end", || self.sql("TABLE pg_stat_wal_receiver").is_empty());
    }

    /// Changes a setting, and waits until new sessions have it.
    pub fn set(&self, name: &str, value: &str) {
        self.sql(&format!("ALTER SYSTEM SET {name} = '{value}'"));
        self.sql("SELECT pg_reload_conf()");
        eventually("the setting", || self.sql(&format!("SHOW {name}")).trim() == value);
    }

    /// Stops the processes whose rows in `pg_stat_activity` meet `condition`. There must be one.
    #[track_caller]
    pub fn freeze_sessions(&self, condition: &str) -> Frozen {
        let sql = "SELECT pid FROM pg_stat_activity WHERE pid != pg_backend_pid() AND";
        let listed = self.sql(&format!("{sql} {condition}"));
        let pids = listed.lines().map(|pid| Pid::from_raw(pid.parse().expect("a process id")));
        let frozen = Frozen(pids.filter(|&pid| kill(pid, Signal::SIGSTOP).is_ok()).collect());
        assert!(!frozen.0.is_empty(), "no session has {condition}");
        frozen
    }

    /// Stops the whole server. The kernel still accepts connections for it.
    pub fn freeze(&self) -> Frozen {
        let mut frozen = self.freeze_sessions("true");
        let server = Pid::from_raw(self.server.as_ref().expect("it runs").id().cast_signed());
        kill(server, Signal::SIGSTOP).expect("our own child takes signals");
        frozen.0.push(server);
        frozen
    }

    /// Starts a pooler in front of it, or skips the test if PgBouncer is not installed.
    pub fn pooler(&self) -> Option<Pooler> {
        let program = locate_or_skip("pgbouncer")?;
        let address = self.ports.address(1);
        let config = format!(
            "[databases]\n* = host=127.0.0.1 port={}\n[pgbouncer]\nlisten_addr = 127.0.0.1\n\
             listen_port = {}\nunix_socket_dir =\nauth_type = scram-sha-256\n\
             auth_file = users.txt\npool_mode = transaction\nserver_reset_query_always = 1\n",
            self.address().port(),
            address.port()
        );
        let users = format!("\"loopmix\" \"{}\"\n", Self::PASSWORD);
        for (file, text) in [("pgbouncer.ini", config), ("users.txt", users)] {
            fs::write(self.dir.path().join(file), text).expect("a scratch file");
            self.hand_over(file);
        }
        let process = Process::spawn(self.as_its_user(program).arg("pgbouncer.ini"));
        process.wait_for_log("process up");
        Some(Pooler { _process: process, url: Self::url_of(&[address]) })
    }

    /// Opens a session.
    pub fn session(&self) -> SqlSession {
        let psql = self.psql().stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        SqlSession(psql.expect("psql runs"))
    }
}

impl Pooler {
    /// How to reach the server through it.
    pub fn url(&self) -> &str {
        &self.url
    }
}

impl SqlSession {
    /// Runs `sql` to its end.
    pub fn run(&mut self, sql: &str) {
        let Child { stdin: Some(input), stdout: Some(output), .. } = &mut self.0 else {
            unreachable!("both are pipes");
        };
        writeln!(input, "{sql};\n\\echo finished").expect("psql reads");
        let mut lines = BufReader::new(output).lines().map_while(Result::ok);
        assert!(lines.any(|line| line == "finished"), "{sql} failed");
    }
}

impl Drop for SqlSession {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        self.0.iter().for_each(|&pid| _ = kill(pid, Signal::SIGCONT));
    }
}
