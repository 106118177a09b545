//! A simulated network, and ways to wait on it.

pub(crate) mod documents;
pub(crate) mod mail;

use std::ops::{Deref, DerefMut};
use std::time::Duration;

use clap::{Args, Command, FromArgMatches};
use loopmix_base::config::Role;
use loopmix_setup::Loopback;
use loopmix_whole_network::Network;
use serde_json::Value;

/// The most virtual time that a test waits for anything.
const PATIENCE: Duration = Duration::from_secs(120);

/// How often it looks meanwhile.
const GLANCE: Duration = Duration::from_millis(100);

pub(crate) struct Net(Network);

impl Net {
    /// What `loopmix net init` makes with these `flags`, but with no clients unless they say so.
    pub(crate) fn init(flags: &str) -> Self {
        let clients = if flags.contains("--clients") { "" } else { "--clients 0" };
        let line = format!("init {clients} {flags}");
        let command = Loopback::augment_args(Command::new("init"));
        let layout = Loopback::from_arg_matches(&command.get_matches_from(line.split_whitespace()));
        Self(Network::new(&layout.unwrap(), Loopback::FAST_TRAFFIC, 0).unwrap())
    }

    /// The mixes and providers.
    pub(crate) fn nodes(&self) -> Vec<String> {
        self.names(&[Role::Mix, Role::Provider])
    }

    #[track_caller]
    pub(crate) fn start(&mut self, name: &str) {
        self.0.start(name).unwrap();
    }

    /// Starts all but `absent`, and waits until they serve.
    #[track_caller]
    pub(crate) fn start_all_but(&mut self, absent: &[&str]) {
        let mut names = self.names(&Network::ROLES);
        names.retain(|name| !absent.contains(&name.as_str()));
        names.iter().for_each(|name| self.start(name));
        for name in &names {
            self.until(name, "service", |status| status["serving"] == true);
        }
    }

    #[track_caller]
    pub(crate) fn restart(&mut self, name: &str) {
        self.kill(name);
        self.start(name);
    }

    /// Lets `time` pass, in which no promise may be broken.
    #[track_caller]
    pub(crate) fn sleep(&mut self, time: Duration) {
        if let Err(violation) = self.run_for(time) {
            panic!("{violation}");
        }
    }

    /// Lets time pass until `look` finds something.
    #[track_caller]
    pub(crate) fn wait_for<T>(
        &mut self,
        what: &str,
        mut look: impl FnMut(&mut Self) -> Option<T>,
    ) -> T {
        let end = self.elapsed() + PATIENCE;
        loop {
            if let Some(found) = look(self) {
                return found;
            }
            assert!(self.elapsed() < end, "waited in vain for {what}");
            self.sleep(GLANCE);
        }
    }

    /// Waits for a status that meets `condition`.
    #[track_caller]
    pub(crate) fn until(
        &mut self,
        name: &str,
        what: &str,
        condition: impl Fn(&Value) -> bool,
    ) -> Value {
        self.wait_for(&format!("{what} at {name}"), |net| Some(net.status(name)).filter(&condition))
    }

    /// Waits until a host has logged these `words`, at any time.
    #[track_caller]
    pub(crate) fn wait_for_log(&mut self, name: &str, words: &str) {
        self.wait_for(words, |net| {
            net.log(name).iter().any(|line| line.contains(words)).then_some(())
        });
    }

    /// Waits until `count` more of a member's loops have returned.
    #[track_caller]
    pub(crate) fn see_loops_return(&mut self, name: &str, count: u64) {
        let target = number(&self.status(name)["loops"]["returned"]) + count;
        self.until(name, "loops", |status| number(&status["loops"]["returned"]) >= target);
    }

    /// Has a client queue a named message.
    #[track_caller]
    pub(crate) fn post(&mut self, from: &str, to: &str, body: &[u8]) {
        self.send(from, to, body, Default::default()).unwrap();
    }

    /// Waits for a client's next message.
    #[track_caller]
    pub(crate) fn recv(&mut self, client: &str) -> Vec<u8> {
        self.wait_for(&format!("mail for {client}"), |net| net.receive(client)).body
    }
}

impl Deref for Net {
    type Target = Network;

    fn deref(&self) -> &Network {
        &self.0
    }
}

impl DerefMut for Net {
    fn deref_mut(&mut self) -> &mut Network {
        &mut self.0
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
