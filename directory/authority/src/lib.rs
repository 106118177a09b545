//! The directory authority: it collects descriptors over HTTP, and signs each epoch's topology, alone
//! or with others.
//!
//! ```text
//! descriptors -> assessment -> ballot -> round of votes -> tally -> archive
//!                          \-> probation
//! ```
//!
//! [`Authority`] runs one from an [`AuthorityConfig`], and reports an [`AuthorityStatus`].
//!
//! This crate serves the other loopmix crates and is not meant to be used on its own.

#![forbid(unsafe_code)]

mod archive;
mod assessment;
mod ballot;
mod config;
mod descriptor_table;
mod key_log;
mod marks;
mod pace;
mod probation;
mod recovery;
mod round;
mod schedule;
mod signer;
mod state;
mod tally;

use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use anyhow::Result;
use loopmix_base::clock::WallClock;
use loopmix_base::disk::DirLock;
use loopmix_base::http;
use loopmix_base::sockets::control_socket::{self, Common};
use loopmix_base::threads::{Pause, Waker, lock};
use loopmix_os::privileges::UnixUser;
use loopmix_protocol::loops::LoopStatus;
use serde_json::json;

pub use self::config::AuthorityConfig;
use self::signer::Signer;
use self::state::AuthorityState;
pub use self::state::{AuthorityStatus, NodeHealth};

struct Routes(Arc<Mutex<AuthorityState>>);

impl http::Service for Routes {
    fn answer(&self, request: http::Request) -> http::Response {
        lock(&self.0).answer(&request)
    }

    fn body_limit(&self, path: &str) -> usize {
        lock(&self.0).body_limit(path)
    }
}

/// A running authority. Dropping it stops it.
pub struct Authority {
    state: Arc<Mutex<AuthorityState>>,
    signer: Option<(Waker, JoinHandle<()>)>,
    _servers: (http::Server, control_socket::Server),
    _lock: DirLock,
}

impl Authority {
    /// Starts serving.
    pub fn start(config: AuthorityConfig) -> Result<Self> {
        let listen = config.listen();
        let state_dir = config.state_dir().to_owned();
        let unix_user = config.user().map(UnixUser::named).transpose()?;
        let open_state = || {
            Ok((DirLock::acquire(&state_dir)?, AuthorityState::open(config, WallClock::default())?))
        };
        let (dir_lock, state) = UnixUser::borrow(unix_user, open_state)?;
        let state = Arc::new(Mutex::new(state));
        let port = http::listen(listen)?;
        unix_user.map(UnixUser::become_for_good).transpose()?;
        let [for_http, for_status, for_signing] = [(); 3].map(|()| Arc::clone(&state));

        let web = http::Server::start(port, Routes(for_http))?;
        let control = control_socket::Server::start(&state_dir, move |Common::Status| {
            let mut status = serde_json::to_value(lock(&for_status).status())?;
            // Scripts may read these keys of every role. An authority carries no packets.
            for key in ["received", "forwarded", "held"] {
                status[key] = json!(0);
            }
            status["dropped"] = json!({});
            status["loops"] = json!(LoopStatus::default());
            Ok(status)
        })?;
        log::info!("authority {} listens on http://{listen}", lock(&state).status().identity);

        let (pause, waker) = Pause::pair();
        let signer = Signer { state: for_signing, clock: WallClock::default(), pause };
        let thread = loopmix_base::threads::spawn("signer", move || signer.run())?;
        Ok(Self { state, signer: Some((waker, thread)), _servers: (web, control), _lock: dir_lock })
    }

    /// Uses `config` for all documents that are not signed yet. After an error the old one stays.
    pub fn reload(&self, config: AuthorityConfig) -> Result<()> {
        lock(&self.state).reload(config)
    }

    /// Its state now.
    pub fn status(&self) -> AuthorityStatus {
        lock(&self.state).status()
    }

    /// The same in one line, which costs far less in a large network.
    pub fn summary(&self) -> String {
        lock(&self.state).summary()
    }

    /// Whether it is still signing.
    pub fn is_running(&self) -> bool {
        self.signer.as_ref().is_some_and(|(_, thread)| !thread.is_finished())
    }
}

impl Drop for Authority {
    fn drop(&mut self) {
        if let Some((waker, thread)) = self.signer.take() {
            drop(waker);
            let _ = thread.join();
        }
    }
}
