//! What an operator, or bad luck, can do to a host.

use std::fs;
use std::time::Duration;

use anyhow::{Result, ensure};
use loopmix_authority::AuthorityConfig;
use loopmix_base::config::FILE_NAME;
use loopmix_crypto::SecureRng;
use rand::RngExt;

use super::Network;
use crate::FolderCopy;
use crate::host::{HostId, Running};
use crate::process::{Input, Io, Process, Standby, StoreState};
use crate::promises::Promise;

impl Network {
    /// Replaces the first `from` in a host's config.
    pub fn edit(&self, name: &str, from: &str, to: &str) {
        let path = self.path(name).join(FILE_NAME);
        let text = fs::read_to_string(&path).expect("a config");
        assert!(text.contains(from), "the config of {name} has no {from:?}");
        fs::write(path, text.replacen(from, to, 1)).expect("a writable config");
    }

    /// Starts a host's process, and before that the host itself if it has no power.
    pub fn start(&mut self, name: &str) -> Result<()> {
        let id = self.id(name);
        let host = &mut self.hosts[id];
        ensure!(host.running.is_none(), "{name} is running already");
        host.has_power = true;
        let rng = SecureRng::from_seed(self.rng.random());
        let outputs = &mut Vec::new();
        let mut io = Io { now: host.now(self.time), machine: &mut host.machine, outputs };
        let started = Process::start(&host.folder, rng, &mut io).map(|process| {
            host.address = process.address().unwrap_or(host.address);
            host.running =
                Some(Running { process, started: self.time, wake_up: None, backlog: None });
        });
        self.collect_log(id);
        self.promises.mail.see_start(id, self.time);
        self.give_turn(id, None);
        started
    }

    /// Ends a host's process, if it has one, as `kill -9` does.
    pub fn kill(&mut self, name: &str) {
        self.end_process(self.id(name));
    }

    /// Asks a host's process to stop, as SIGTERM does. A node first lets its packets leave.
    pub fn terminate(&mut self, name: &str) {
        self.give_turn(self.id(name), Some(Input::Terminate));
    }

    /// Cuts a host's power, which ends its process and empties its `runtime_dir`.
    pub fn cut_power(&mut self, name: &str) {
        let id = self.id(name);
        self.end_process(id);
        let host = &mut self.hosts[id];
        host.has_power = false;
        host.machine.boots = host.machine.boots.wrapping_add(1);
        let _ = fs::remove_dir_all(host.folder.join("run"));
        self.promises.mail.forget_since(id, self.time);
    }

    /// Stops a host's process where it is, as SIGSTOP does.
    pub fn freeze(&mut self, name: &str) {
        let id = self.id(name);
        if let Some(running) = &mut self.hosts[id].running {
            running.backlog.get_or_insert_default();
        }
    }

    /// Lets a frozen process go on.
    pub fn thaw(&mut self, name: &str) {
        let id = self.id(name);
        let backlog = self.hosts[id].running.as_mut().and_then(|running| running.backlog.take());
        for input in backlog.into_iter().flatten() {
            self.give_turn(id, Some(input));
        }
        self.give_turn(id, None);
    }

    /// Moves a host's wall clock forwards, or if negative, backwards.
    pub fn step_clock(&mut self, name: &str, milliseconds: i64) {
        let id = self.id(name);
        self.hosts[id].clock_offset_ms += milliseconds;
    }

    /// Has an authority read its config again, as SIGHUP does.
    pub fn reload(&mut self, authority: &str) -> Result<()> {
        let config = AuthorityConfig::load(self.path(authority).join(FILE_NAME))?;
        let reloaded = self.with_process(self.id(authority), |process, _| match process {
            Process::Authority(authority) => Some(authority.core.reload(config)),
            _ => None,
        });
        reloaded.flatten().expect("a running authority")
    }

    /// Makes writes of keys and documents fail on a host, or work again.
    pub fn set_disk_full(&mut self, name: &str, is_full: bool) {
        self.host(name).machine.disk.set_full(is_full);
    }

    /// Changes how a provider's store responds.
    pub fn set_store(&mut self, provider: &str, state: StoreState) {
        let id = self.id(provider);
        self.hosts[id].machine.store.state = state;
        self.give_turn(id, None);
    }

    /// Copies a host's state folder, as a snapshot of its disk does.
    pub fn copy_state(&self, name: &str) -> Result<FolderCopy> {
        FolderCopy::of(&self.path(name).join("state"))
    }

    /// Cuts a host's power, and puts `copy` in the place of its state folder.
    pub fn restore_state(&mut self, name: &str, copy: &FolderCopy) -> Result<()> {
        self.cut_power(name);
        // A node tells a copy by the times of its files, which Linux keeps to a few milliseconds.
        std::thread::sleep(Duration::from_millis(20));
        copy.restore(&self.path(name).join("state"))
    }

    /// Gives a provider's store a standby, which gets no later changes.
    pub fn detach_standby(&mut self, provider: &str) -> Result<()> {
        let id = self.id(provider);
        let standby = Standby::of(&self.hosts[id].folder, self.time)?;
        self.hosts[id].machine.store.standby = Some(standby);
        Ok(())
    }

    /// Makes the standby a provider's store. A running provider goes on with it.
    pub fn fail_over(&mut self, provider: &str) -> Result<()> {
        let id = self.id(provider);
        let host = &mut self.hosts[id];
        let detached = host.machine.store.fail_over(&host.folder)?;
        self.promises.mail.forget_since(id, detached);
        Ok(())
    }

    pub(super) fn review_counters(&mut self, id: HostId) {
        let reviewed = self.with_process(id, |process, _| match process {
            Process::Node(node) => node.review_counters(),
            _ => Ok(()),
        });
        if let Some(Err(cause)) = reviewed {
            self.violate(Promise::AccountedFor, format!("at {}, {cause}", self.hosts[id].name));
        }
    }

    /// Ends a process that has stopped with an error, which it logs as the command would.
    pub(super) fn fail(&mut self, id: HostId, cause: &anyhow::Error) {
        log::error!("{cause:#}");
        self.collect_log(id);
        self.end_process(id);
    }

    pub(super) fn end_process(&mut self, id: HostId) {
        self.review_counters(id);
        let Some(running) = self.hosts[id].running.take() else { return };
        running.wake_up.into_iter().for_each(|ticket| self.agenda.cancel(ticket));
        self.calls.retain(|_, call| call.caller != id);
        self.hosts[id].machine.store.disconnect();
        if self.hosts[id].is_node() {
            self.promises.mail.see_loss(self.time);
        }
    }
}
