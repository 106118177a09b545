//! The simulation's drivers. Each stands in for the threads and sockets around one role's core.

mod authority;
mod client;
mod fetcher;
mod keys;
mod node;
mod provider;
mod store;
mod tap;
mod workers;

use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::Result;
use loopmix_base::clock::{Moment, Now};
use loopmix_base::config::{ConfigFile, FILE_NAME, Role};
use loopmix_client::Message;
use loopmix_crypto::SecureRng;
use loopmix_directory::{FetchTicket, Request, Response};
use loopmix_router::DropReason;
use serde_json::Value;

pub(crate) use self::authority::AuthorityProcess;
pub(crate) use self::client::ClientProcess;
pub(crate) use self::node::NodeProcess;
pub use self::store::StoreState;
pub(crate) use self::store::{Standby, StoreServer};

/// What of a host outlasts its process, beside its files.
#[derive(Default)]
pub(crate) struct Machine {
    pub(crate) boots: u8,
    pub(crate) disk: Disk,
    /// A provider's.
    pub(crate) store: StoreServer,
}

/// Whether files can be written in a host's state folder.
#[derive(Clone, Default)]
pub(crate) struct Disk(Arc<AtomicBool>);

impl Disk {
    pub(crate) fn set_full(&self, is_full: bool) {
        self.0.store(is_full, Relaxed);
    }

    fn check_room(&self) -> io::Result<()> {
        if self.0.load(Relaxed) { Err(io::ErrorKind::StorageFull.into()) } else { Ok(()) }
    }
}

/// Which part of a process has made a request.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Asker {
    Fetcher(FetchTicket),
    Authority(loopmix_authority::RequestId),
    Control(loopmix_router::Ticket),
}

/// Which of a process's UDP sockets is meant. Only a client has a second one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Socket {
    Main,
    Echo,
}

pub(crate) enum Input {
    Datagram {
        from: SocketAddr,
        socket: Socket,
        bytes: Vec<u8>,
    },
    /// The host that an echo request went to says that nothing listens.
    EchoRefused,
    Response(Asker, Result<Response>),
    Terminate,
}

pub(crate) enum Output {
    Datagram {
        socket: Socket,
        to: SocketAddr,
        bytes: Vec<u8>,
    },
    Request(Asker, Request),
    /// A node has sent the Sphinx packet with this MAC.
    Forwarded([u8; 16]),
    /// A node has dropped a packet, which has come straight from `source` if there is one.
    Dropped {
        reason: DropReason,
        source: Option<SocketAddr>,
    },
    /// A client has given its user this.
    Message(Message),
}

/// What a process sees of the world during one turn.
pub(crate) struct Io<'a> {
    pub(crate) now: Now,
    pub(crate) machine: &'a mut Machine,
    pub(crate) outputs: &'a mut Vec<Output>,
}

/// What a process wants after a turn.
pub(crate) enum Next {
    /// Another turn when there is an input, or at this time by its own clock.
    Wait(Option<Moment>),
    Exit,
}

pub(crate) enum Process {
    Authority(Box<AuthorityProcess>),
    Node(Box<NodeProcess>),
    Client(Box<ClientProcess>),
}

impl Process {
    /// Does what `loopmix run` does with the config in `folder`.
    pub(crate) fn start(folder: &Path, rng: SecureRng, io: &mut Io) -> Result<Self> {
        let file = ConfigFile::read(&folder.join(FILE_NAME))?;
        Ok(match file.role()? {
            Role::Authority => Self::Authority(AuthorityProcess::start(&file, rng, io)?.into()),
            Role::Mix | Role::Provider => Self::Node(NodeProcess::start(&file, rng, io)?.into()),
            Role::Client => Self::Client(ClientProcess::start(&file, rng, io)?.into()),
        })
    }

    /// Where it listens, if its config says.
    pub(crate) fn address(&self) -> Option<SocketAddr> {
        match self {
            Self::Authority(authority) => Some(authority.address),
            Self::Node(node) => Some(node.address),
            Self::Client(_) => None,
        }
    }

    /// Takes `input`, if there is one, and then does all that is due.
    pub(crate) fn turn(&mut self, input: Option<Input>, io: &mut Io) -> Result<Next> {
        match self {
            Self::Authority(authority) => authority.turn(input, io),
            Self::Node(node) => node.turn(input, io),
            Self::Client(client) => client.turn(input, io),
        }
    }

    /// What `loopmix status --json` would print.
    pub(crate) fn status(&mut self, now: Now) -> Result<Value> {
        Ok(match self {
            Self::Authority(authority) => serde_json::to_value(authority.core.status(now))?,
            Self::Node(node) => serde_json::to_value(node.status(now))?,
            Self::Client(client) => serde_json::to_value(client.core.status(now))?,
        })
    }
}

fn earliest(times: impl IntoIterator<Item = Option<Moment>>) -> Option<Moment> {
    times.into_iter().flatten().min()
}
