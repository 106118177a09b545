//! The hosts, the wire between them, and the loop that takes one event after another.

mod accounts;
mod http;
mod mail;
mod operation;
mod twin;
mod udp;

use std::collections::BTreeMap;
use std::io::Write;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use loopmix_base::clock::Moment;
use loopmix_base::config::{ConfigFile, FILE_NAME, Role};
use loopmix_crypto::SecureRng;
use loopmix_directory::Response;
use loopmix_setup::Loopback;
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use serde_json::Value;
use tempfile::TempDir;

use self::http::{Call, CallId};
use self::twin::Twin;
use self::udp::{Datagram, Recording};
use crate::agenda::Agenda;
use crate::host::{Host, HostId};
use crate::process::{Input, Io, Next, Output, Process};
use crate::promises::{Promise, Promises, Violation};
use crate::wire::Wire;
use crate::{Digest, folder, logging};

/// How often the hosts' counters and outboxes are looked at.
const REVIEW_INTERVAL: Duration = Duration::from_secs(1);

/// A process that asks for its next turn at once gets it after this long, so that time always passes.
const SHORTEST_SLEEP: Duration = Duration::from_micros(10);

/// Room in each replay filter for one client's datagrams, a second.
const TAGS_PER_CLIENT: u32 = 100;

enum Event {
    WakeUp(HostId),
    Datagram(Datagram),
    Request(CallId),
    Response(CallId, Result<Response>),
    Review,
}

/// A network in which time passes only when it is asked to.
///
/// Its methods take hosts by the names that `loopmix net init` gives them. They are for tests, and so
/// panic if there is no such host, or if it cannot do what is asked.
pub struct Network {
    time: Moment,
    hosts: Vec<Host>,
    agenda: Agenda<Event>,
    wire: Wire,
    calls: BTreeMap<CallId, Call>,
    calls_made: u64,
    recording: Recording,
    twin: Option<Twin>,
    promises: Promises,
    digest: Digest,
    /// Seeds each process that starts.
    rng: Xoshiro256PlusPlus,
    is_tracing: bool,
    /// Last, so that the processes end before their files go.
    _root: TempDir,
}

impl Network {
    /// Every role.
    pub const ROLES: [Role; 4] = [Role::Authority, Role::Mix, Role::Provider, Role::Client];

    /// Writes the folders of `layout`, with `traffic` as the lines under `[parameters.clients]`.
    /// Nothing is running yet.
    pub fn new(layout: &Loopback, traffic: &str, seed: u64) -> Result<Self> {
        logging::install();
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let root = folder::temporary()?;
        let mut key_rng = SecureRng::from_seed(rng.random());
        let names = layout.write_from(root.path(), traffic, TAGS_PER_CLIENT, &mut key_rng)?;
        let host = |(id, name): (HostId, String)| {
            let folder = root.path().join(&name);
            let role = ConfigFile::read(&folder.join(FILE_NAME))?.role()?;
            anyhow::Ok(Host::new(name, role, folder, udp::unlisted_address(id)))
        };
        let hosts = names.into_iter().enumerate().map(host).collect::<Result<_>>()?;
        let mut agenda = Agenda::new();
        agenda.add(Moment::default(), Event::Review);
        let network = Self {
            time: Moment::default(),
            hosts,
            agenda,
            wire: Wire::new(Xoshiro256PlusPlus::from_rng(&mut rng)),
            calls: BTreeMap::new(),
            calls_made: 0,
            recording: Recording::default(),
            twin: None,
            promises: Promises::default(),
            digest: Digest::default(),
            rng,
            is_tracing: false,
            _root: root,
        };
        // A small spool is quick to scan, and small pools are quick to make.
        for provider in network.names(&[Role::Provider]) {
            network.edit(&provider, "[dataplane]", "[users]\nbuffer = 512\n\n[dataplane]");
        }
        for node in network.names(&[Role::Mix, Role::Provider]) {
            network.edit(&node, "[dataplane]", "[dataplane]\nheld_packets = 2048");
        }
        Ok(network)
    }

    /// From now on, prints each fault, message and line of log, with its time and its host.
    pub fn trace(&mut self) {
        self.is_tracing = true;
    }

    /// Lets `time` pass, or stops at the first broken promise.
    pub fn run_for(&mut self, time: Duration) -> Result<(), Violation> {
        let end = self.time.plus(time);
        while self.promises.broken().is_none()
            && let Some((time, event)) = self.agenda.next_until(end)
        {
            self.time = time;
            self.take(event);
        }
        self.promises.broken().cloned().map_or(Ok(()), Err)?;
        self.time = end;
        Ok(())
    }

    /// The time that has passed.
    pub fn elapsed(&self) -> Duration {
        self.time.since(Moment::default())
    }

    /// A summary of the run so far.
    pub fn digest(&self) -> Digest {
        self.digest
    }

    /// The names of the hosts that have one of these `roles`.
    pub fn names(&self, roles: &[Role]) -> Vec<String> {
        let hosts = self.hosts.iter().filter(|host| roles.contains(&host.role));
        hosts.map(|host| host.name.clone()).collect()
    }

    /// The folder with a host's config and state.
    pub fn path(&self, name: &str) -> PathBuf {
        self.host(name).folder.clone()
    }

    /// Where a host's process listens, or last did.
    pub fn socket_address(&self, name: &str) -> SocketAddr {
        self.host(name).address
    }

    /// All that a host's processes have logged. Each line starts with its level.
    pub fn log(&self, name: &str) -> &[String] {
        &self.host(name).log
    }

    /// Whether a host has a process.
    pub fn is_running(&self, name: &str) -> bool {
        self.host(name).running.is_some()
    }

    /// Whether a host has a process that is not frozen.
    pub fn is_awake(&self, name: &str) -> bool {
        self.host(name).is_awake()
    }

    /// What `loopmix status --json` would print for a running host.
    pub fn status(&mut self, name: &str) -> Value {
        let status = self.with_process(self.id(name), |process, io| process.status(io.now));
        status.and_then(Result::ok).unwrap_or_else(|| panic!("{name} gives no status"))
    }

    /// Records that `promise` is broken, unless another is already.
    pub(crate) fn violate(&mut self, promise: Promise, detail: String) -> Violation {
        self.promises.violate(promise, self.time, detail)
    }

    /// Adds a line to the trace.
    pub(crate) fn note(&self, who: &str, line: std::fmt::Arguments) {
        if self.is_tracing {
            // The reader of a pipe may have seen enough.
            let _ = writeln!(
                std::io::stdout(),
                "{:9.3} {who:>12}  {line}",
                self.elapsed().as_secs_f64()
            );
        }
    }

    fn id(&self, name: &str) -> HostId {
        let found = self.hosts.iter().position(|host| host.name == name);
        found.unwrap_or_else(|| panic!("there is no host {name}"))
    }

    fn host(&self, name: &str) -> &Host {
        &self.hosts[self.id(name)]
    }

    fn take(&mut self, event: Event) {
        match event {
            Event::WakeUp(id) => self.give_turn(id, None),
            Event::Datagram(datagram) => self.deliver(datagram),
            Event::Request(call) => self.serve(call),
            Event::Response(call, response) => self.finish(call, response),
            Event::Review => {
                (0..self.hosts.len()).for_each(|id| self.review_counters(id));
                self.review_mail();
                self.agenda.add(self.time.plus(REVIEW_INTERVAL), Event::Review);
            }
        }
    }

    /// Lets a host's process take `input` and do what is due.
    fn give_turn(&mut self, id: HostId, input: Option<Input>) {
        let Some(running) = &mut self.hosts[id].running else { return };
        if let Some(backlog) = &mut running.backlog {
            return backlog.extend(input);
        }
        match self.with_process(id, |process, io| process.turn(input, io)) {
            Some(Ok(Next::Wait(until))) => self.set_wake_up(id, until),
            Some(Err(cause)) => self.fail(id, &cause),
            Some(Ok(Next::Exit)) | None => self.end_process(id),
        }
    }

    /// `until` is by the process's own clock.
    fn set_wake_up(&mut self, id: HostId, until: Option<Moment>) {
        let Some(running) = &mut self.hosts[id].running else { return };
        let time = until.map(|until| running.started.plus(until.since(Moment::default())));
        let time =
            time.map(|time| if time > self.time { time } else { self.time.plus(SHORTEST_SLEEP) });
        if running.wake_up.map(|ticket| ticket.time) != time {
            running.wake_up.into_iter().for_each(|ticket| self.agenda.cancel(ticket));
            running.wake_up = time.map(|time| self.agenda.add(time, Event::WakeUp(id)));
        }
    }

    /// Calls into a host's process, if it has one, and then passes on what that has put out.
    fn with_process<T>(
        &mut self,
        id: HostId,
        call: impl FnOnce(&mut Process, &mut Io) -> T,
    ) -> Option<T> {
        let host = &mut self.hosts[id];
        let mut outputs = Vec::new();
        let mut io =
            Io { now: host.now(self.time), machine: &mut host.machine, outputs: &mut outputs };
        let result = call(&mut host.running.as_mut()?.process, &mut io);
        self.collect_log(id);
        for output in outputs {
            match output {
                Output::Datagram { socket, to, bytes } => self.transmit(id, socket, to, bytes),
                Output::Request(asker, request) => self.call(id, asker, request),
                Output::Forwarded(mac) => self.check_forwarded(id, mac),
                Output::Dropped { reason, source } => self.see_drop(id, reason, source),
                Output::Message(message) => self.take_message(id, message),
            }
        }
        Some(result)
    }

    fn collect_log(&mut self, id: HostId) {
        for line in logging::take() {
            self.note(&self.hosts[id].name, format_args!("{line}"));
            self.hosts[id].log.push(line);
        }
    }
}
