//! The threads, sockets and clocks that run a [`ClientCore`].
//!
//! One thread builds datagrams slightly ahead of time, one only sends them when they are due, and
//! one receives and writes to disk. So a datagram's content cannot affect when it is sent.

pub(crate) mod receiver;
pub(crate) mod sender;
mod signal;
mod socket;

use std::net::{SocketAddr, UdpSocket};
use std::sync::atomic::AtomicBool;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use loopmix_base::clock::{Now, Stopwatch, WallClock};
use loopmix_crypto::{Kernel, SecureRng};
use loopmix_directory::Directory;

use self::signal::Signal;
use crate::ClientConfig;
use crate::keys::Keys;
use crate::sans_io::ClientCore;

/// No thread waits for longer, so that it sees a stop, a new document or an earlier deadline.
const MAX_WAIT: Duration = Duration::from_millis(100);

/// What the threads share.
pub(crate) struct Driver {
    pub(crate) core: ClientCore,
    /// Notified when there may be a message to receive.
    pub(crate) new_mail: Signal,
    pub(crate) stopping: AtomicBool,
    stopwatch: Stopwatch,
    directory: Directory,
    /// The directory's clock, which is kept at the core's offset.
    network_clock: WallClock,
    socket: UdpSocket,
    listen: Option<SocketAddr>,
}

impl Driver {
    pub(crate) fn open(config: ClientConfig, keys: Keys) -> Result<Self> {
        let stopwatch = Stopwatch::start();
        let network_clock = WallClock::default();
        let state_dir = config.settings.state_dir.clone();
        let listen = config.settings.listen;
        let now = Now::read(stopwatch, &network_clock);
        let core = ClientCore::with_keys(config, keys, Kernel::best(), SecureRng::new(), now)?;
        let socket = socket::open(listen)?;
        let directory = Directory::start(core.network(), &state_dir, stopwatch, &network_clock)?;
        core.handle_catalog(directory.catalog());
        Ok(Self {
            core,
            new_mail: Signal::default(),
            stopping: false.into(),
            stopwatch,
            directory,
            network_clock,
            socket,
            listen,
        })
    }

    /// Reads the host's clocks.
    pub(crate) fn now(&self) -> Now {
        Now { moment: self.stopwatch.now(), wall: SystemTime::now() }
    }
}
