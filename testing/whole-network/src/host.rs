//! A machine: its folder, its clocks, and the one process that may be running on it.

use std::cell::OnceCell;
use std::collections::VecDeque;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};

use loopmix_base::clock::{Moment, Now};
use loopmix_base::config::Role;
use loopmix_client::{Address, Message};

use crate::agenda::Ticket;
use crate::process::{Input, Machine, Process};

/// The true time at which every run begins: the start of an epoch of any usual length.
const START: Duration = Duration::from_secs(1_814_400_000);

/// A host's place in the network's list.
pub(crate) type HostId = usize;

pub(crate) struct Host {
    pub(crate) name: String,
    pub(crate) role: Role,
    pub(crate) folder: PathBuf,
    /// Where its process listens, or last did. An authority's is for HTTP, and the others' for UDP.
    pub(crate) address: SocketAddr,
    /// How far its wall clock is ahead of the true time.
    pub(crate) clock_offset_ms: i64,
    pub(crate) machine: Machine,
    pub(crate) running: Option<Running>,
    /// Whether the machine itself answers, if only to say that nothing listens.
    pub(crate) has_power: bool,
    pub(crate) log: Vec<String>,
    /// What a client's user has been given, and no test has taken yet.
    pub(crate) inbox: VecDeque<Message>,
    /// A client's, and the host of its provider. Reading them from the files is slow.
    pub(crate) account: OnceCell<(Address, HostId)>,
}

pub(crate) struct Running {
    pub(crate) process: Process,
    /// The zero of its monotonic clock.
    pub(crate) started: Moment,
    pub(crate) wake_up: Option<Ticket>,
    /// While it is frozen, what has come for it.
    pub(crate) backlog: Option<Vec<Input>>,
}

impl Host {
    /// One that has power and the true time, and runs nothing yet.
    pub(crate) fn new(name: String, role: Role, folder: PathBuf, address: SocketAddr) -> Self {
        Self {
            name,
            role,
            folder,
            address,
            clock_offset_ms: 0,
            machine: Machine::default(),
            running: None,
            has_power: true,
            log: Vec::new(),
            inbox: VecDeque::new(),
            account: OnceCell::new(),
        }
    }

    /// What its clocks show at the true `time`.
    pub(crate) fn now(&self, time: Moment) -> Now {
        let started = self.running.as_ref().map_or(time, |running| running.started);
        let wall = UNIX_EPOCH + START + time.since(Moment::default());
        let moment = Moment::default().plus(time.since(started));
        Now { moment, wall }.with_wall_offset(self.clock_offset_ms)
    }

    pub(crate) fn is_awake(&self) -> bool {
        self.running.as_ref().is_some_and(|running| running.backlog.is_none())
    }

    pub(crate) fn is_node(&self) -> bool {
        matches!(self.role, Role::Mix | Role::Provider)
    }
}
