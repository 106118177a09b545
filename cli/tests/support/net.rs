//! A loopback network of real processes.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::Command;

use loopmix_testkit::{Host, PortBlock, Process, Signal, eventually, wait_for};
use serde_json::Value;
use tempfile::TempDir;

use super::{loopmix, run};

/// One mix and one provider, with short delays.
pub(crate) const TINY_NET: &str = "--layers 1 --mixes-per-layer 1 --providers 1 --mean-delay 5ms";

/// Fields drop in order, so the processes end before their folder goes.
pub(crate) struct Net {
    running: BTreeMap<String, Process>,
    pub(crate) names: Vec<String>,
    pub(crate) ports: PortBlock,
    dir: TempDir,
}

impl Net {
    /// Runs `net init` with `flags`.
    pub(crate) fn init(flags: &str) -> Self {
        let ports = PortBlock::reserve();
        let dir = tempfile::tempdir().unwrap();
        let clients = if flags.contains("--clients") { "" } else { "--clients 0" };
        let mut init =
            loopmix(&format!("net init --json --base-port {} {clients} {flags}", ports.base()));
        let made = run(init.arg(dir.path().join("my net")), b"").json();
        let names = serde_json::from_value(made["members"].clone()).unwrap();
        Self { running: BTreeMap::new(), names, ports, dir }
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join("my net").join(name)
    }

    pub(crate) fn config(&self, name: &str) -> PathBuf {
        self.path(name).join("config.toml")
    }

    /// The mixes and providers.
    pub(crate) fn nodes(&self) -> Vec<String> {
        let is_node = |name: &&String| name.starts_with("mix") || name.starts_with("provider");
        self.names.iter().filter(is_node).cloned().collect()
    }

    /// Replaces the first `from` in a config.
    pub(crate) fn edit(&self, name: &str, from: &str, to: &str) {
        let text = std::fs::read_to_string(self.config(name)).unwrap();
        assert!(text.contains(from), "{from}");
        std::fs::write(self.config(name), text.replacen(from, to, 1)).unwrap();
    }

    /// Gives every node's loops time to return even on a starved machine.
    pub(crate) fn extend_loop_timeout(&self) {
        for name in self.nodes() {
            self.edit(&name, "[dataplane]", "[loops]\nslack = \"10s\"\n\n[dataplane]");
        }
    }

    /// `loopmix VERB --config` for one member.
    pub(crate) fn verb(&self, verb: &str, name: &str) -> Command {
        let mut command = loopmix(verb);
        command.arg("--config").arg(self.config(name));
        command
    }

    /// Returns once it answers.
    pub(crate) fn start(&mut self, name: &str) {
        self.adopt(name, Process::spawn(&mut self.verb("run", name)));
        self.status(name);
    }

    pub(crate) fn adopt(&mut self, name: &str, process: Process) {
        self.running.insert(name.into(), process);
    }

    /// Starts all but `absent`, the authorities last, and waits until they serve.
    pub(crate) fn start_all_but(&mut self, absent: &[&str]) {
        let names = self.names.clone();
        let present = || names.iter().filter(|name| !absent.contains(&name.as_str()));
        let is_authority = |name: &&String| name.starts_with("authority");
        present().filter(|name| !is_authority(name)).for_each(|name| self.start(name));
        present().filter(is_authority).for_each(|name| self.start(name));
        present().for_each(|name| drop(self.until(name, "service", |s| s["serving"] == true)));
    }

    /// Gives `name` a host of its own and the xdp backend, and moves all others to `rest`.
    pub(crate) fn put_on_xdp(&self, name: &str, edge: &Host, rest: &Host) {
        edge.link("edge0", rest, "rest0", 2);
        edge.ip("addr add 192.0.2.1/24 dev edge0");
        rest.ip("addr add 192.0.2.2/24 dev rest0");
        self.edit(name, "listen = \"127.0.0.1", "listen = \"192.0.2.1");
        self.edit(name, "[dataplane]", "[dataplane]\ninterface = \"edge0\"\nheld_packets = 1000");
        for config in self.names.iter().map(|name| self.config(name)) {
            let text = std::fs::read_to_string(&config).unwrap();
            std::fs::write(config, text.replace("127.0.0.1", "192.0.2.2")).unwrap();
        }
    }

    /// Starts `on_edge` there and all others on `rest`, the authority last.
    pub(crate) fn start_across(&mut self, on_edge: &str, edge: &Host, rest: &Host) {
        for name in self.names.clone().iter().rev() {
            let host = if name == on_edge { edge } else { rest };
            let process = host.enter(|| Process::spawn(&mut self.verb("run", name)));
            self.adopt(name, process);
            self.status(name);
        }
    }

    pub(crate) fn process(&mut self, name: &str) -> &mut Process {
        self.running.get_mut(name).unwrap()
    }

    pub(crate) fn kill(&mut self, name: &str) {
        self.process(name).signal(Signal::SIGKILL);
        self.running.remove(name).unwrap().wait();
    }

    /// Waits for the member to answer.
    pub(crate) fn status(&self, name: &str) -> Value {
        wait_for(&format!("{name} to answer"), || {
            let ran = run(&mut self.verb("status --json", name), b"");
            (ran.code == Some(0)).then(|| ran.json())
        })
    }

    /// Waits for a status that meets `condition`.
    #[track_caller]
    pub(crate) fn until(
        &self,
        name: &str,
        what: &str,
        condition: impl Fn(&Value) -> bool,
    ) -> Value {
        wait_for(&format!("{what} at {name}"), || Some(self.status(name)).filter(&condition))
    }

    /// Waits until `count` more of a member's loops have returned.
    #[track_caller]
    pub(crate) fn see_loops_return(&self, name: &str, count: u64) {
        let returned = || number(&self.status(name)["loops"]["returned"]);
        let target = returned() + count;
        eventually(&format!("loops at {name}"), || returned() >= target);
    }
}

#[track_caller]
pub(crate) fn number(value: &Value) -> u64 {
    value.as_u64().unwrap()
}

/// Whether the problem in a `status` has these `words`.
pub(crate) fn says(status: &Value, words: &str) -> bool {
    status["problem"].as_str().is_some_and(|problem| problem.contains(words))
}

/// The reasons for which anything was dropped.
pub(crate) fn drops(status: &Value) -> Vec<&str> {
    let reasons = status["dropped"].as_object().unwrap().iter();
    reasons.filter(|(_, count)| **count != 0).map(|(reason, _)| reason.as_str()).collect()
}
