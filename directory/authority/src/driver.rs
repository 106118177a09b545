//! The threads and sockets around an [`AuthorityCore`].

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Result, anyhow};
use loopmix_base::clock::{Now, Stopwatch, WallClock};
use loopmix_base::disk::DirLock;
use loopmix_base::http;
use loopmix_base::sockets::control_socket::{self, Common};
use loopmix_base::threads::{lock, spawn};
use loopmix_crypto::SecureRng;
use loopmix_directory::{Response, read_document};
use loopmix_os::privileges::UnixUser;
use loopmix_protocol::loops::LoopStatus;
use serde_json::json;

use crate::action::{AuthorityAction, RequestId};
use crate::config::AuthorityConfig;
use crate::core::AuthorityCore;
use crate::state::AuthorityStatus;
use crate::storage::StateFolder;

/// A running authority. Dropping it stops it.
pub struct Authority {
    shared: Shared,
    events: Sender<Event>,
    signer: Option<JoinHandle<()>>,
    _servers: (http::Server, control_socket::Server),
    _lock: DirLock,
}

impl Authority {
    /// Starts serving.
    pub fn start(config: AuthorityConfig) -> Result<Self> {
        let listen = config.listen();
        let state_dir = config.state_dir().to_owned();
        let unix_user = config.user().map(UnixUser::named).transpose()?;
        let open = || Ok((DirLock::acquire(&state_dir)?, Shared::open(config)?));
        let (dir_lock, shared) = UnixUser::borrow(unix_user, open)?;
        let port = http::listen(listen)?;
        unix_user.map(UnixUser::become_for_good).transpose()?;

        // Only now, since a thread that was started earlier could keep a privilege.
        let (events, inbox) = mpsc::channel();
        let signer = Signer { shared: shared.clone(), events: events.clone(), inbox };
        shared.look_up_peers();
        let web = http::Server::start(port, shared.clone())?;
        signer.start_up()?;
        let for_status = shared.clone();
        let control = control_socket::Server::start(&state_dir, move |Common::Status| {
            let mut status = serde_json::to_value(for_status.with(AuthorityCore::status))?;
            // Scripts may read these keys of every role. An authority carries no packets.
            for key in ["received", "forwarded", "held"] {
                status[key] = json!(0);
            }
            status["dropped"] = json!({});
            status["loops"] = json!(LoopStatus::default());
            Ok(status)
        })?;
        let identity = shared.with(AuthorityCore::status).identity;
        log::info!("authority {identity} listens on http://{listen}");

        let signer = Some(spawn("signer", move || signer.run())?);
        Ok(Self { shared, events, signer, _servers: (web, control), _lock: dir_lock })
    }

    /// Uses `config` for all documents that are not signed yet. After an error the old one stays.
    pub fn reload(&self, config: AuthorityConfig) -> Result<()> {
        lock(&self.shared.core).reload(config)?;
        self.shared.look_up_peers();
        Ok(())
    }

    /// Its state now.
    pub fn status(&self) -> AuthorityStatus {
        self.shared.with(AuthorityCore::status)
    }

    /// The same in one line, which costs far less in a large network.
    pub fn summary(&self) -> String {
        self.shared.with(|core, now| core.summary(now))
    }

    /// Whether it is still signing.
    pub fn is_running(&self) -> bool {
        self.signer.as_ref().is_some_and(|thread| !thread.is_finished())
    }
}

impl Drop for Authority {
    fn drop(&mut self) {
        let _ = self.events.send(Event::Stop);
        self.signer.take().map(JoinHandle::join);
    }
}

/// The core and its clocks. It is never locked while a thread waits for another host.
#[derive(Clone)]
struct Shared {
    core: Arc<Mutex<AuthorityCore>>,
    stopwatch: Stopwatch,
    clock: WallClock,
}

impl Shared {
    fn open(config: AuthorityConfig) -> Result<Self> {
        let (stopwatch, clock) = (Stopwatch::start(), WallClock::default());
        let now = Now::read(stopwatch, &clock);
        let (folder, stored) = StateFolder::open(config.state_dir())?;
        let core = AuthorityCore::new(config, stored, folder, &mut SecureRng::new(), now)?;
        Ok(Self { core: Arc::new(Mutex::new(core)), stopwatch, clock })
    }

    /// A step of the voting may be too short for a slow name server.
    fn look_up_peers(&self) {
        lock(&self.core).state().peers().iter().for_each(|peer| peer.url.look_up_ahead());
    }

    /// The clocks are read under the lock, so that the core's time never goes back.
    fn with<T>(&self, call: impl FnOnce(&mut AuthorityCore, Now) -> T) -> T {
        let mut core = lock(&self.core);
        call(&mut core, Now::read(self.stopwatch, &self.clock))
    }
}

impl http::Service for Shared {
    fn answer(&self, request: http::Request) -> http::Response {
        self.with(|core, now| core.handle_http(&request, now))
    }

    fn body_limit(&self, path: &str) -> usize {
        lock(&self.core).state().body_limit(path)
    }
}

type File = Result<Option<Vec<u8>>>;

enum Event {
    File(RequestId, File),
    Stop,
}

/// Keeps the core's time-outs, and sends its requests.
struct Signer {
    shared: Shared,
    events: Sender<Event>,
    inbox: Receiver<Event>,
}

impl Signer {
    fn start_up(&self) -> Result<()> {
        loop {
            if let Some(outcome) = self.perform_actions() {
                return outcome;
            }
            self.wait();
        }
    }

    fn run(self) {
        let mut is_stopping = false;
        loop {
            self.perform_actions();
            if is_stopping && !lock(&self.shared.core).is_voting() {
                return;
            }
            is_stopping |= self.wait();
        }
    }

    /// Returns the outcome of start-up, if that has just ended.
    fn perform_actions(&self) -> Option<Result<()>> {
        loop {
            match self.shared.with(AuthorityCore::poll_action)? {
                AuthorityAction::Request(id, request) => {
                    let web = lock(&self.shared.core).state().config().web.clone();
                    self.fetch(id, move || web.send(&request).and_then(Response::file));
                }
                AuthorityAction::Read(id, folder, document) => {
                    self.fetch(id, move || read_document(&folder, document));
                }
                AuthorityAction::Started(outcome) => return Some(outcome),
            }
        }
    }

    /// Waits for an event or the core's time-out. Returns whether it is asked to stop.
    fn wait(&self) -> bool {
        let wait = self.shared.with(|core, now| Some(core.poll_timeout()?.since(now.moment)));
        match self.inbox.recv_timeout(wait.unwrap_or(Duration::MAX)) {
            Ok(Event::File(id, file)) => {
                self.shared.with(|core, now| core.handle_file(id, file, now))
            }
            Ok(Event::Stop) => return true,
            Err(_) => {}
        }
        false
    }

    /// Each request has a thread, so that a slow peer or mirror delays no other.
    fn fetch(&self, id: RequestId, work: impl FnOnce() -> File + Send + 'static) {
        let events = self.events.clone();
        let spawned = spawn("peer", move || {
            let file = catch_unwind(AssertUnwindSafe(work));
            let file = file.unwrap_or_else(|_| Err(anyhow!("a bug made the request panic")));
            let _ = events.send(Event::File(id, file));
        });
        if let Err(cause) = spawned {
            let _ = self.events.send(Event::File(id, Err(cause)));
        }
    }
}
