//! The authority: it collects descriptors over HTTP, and signs one topology for each epoch.

mod archive;
mod config;
mod office;
mod roster;

use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::Result;
use loopmix_daemon::DirLock;
use loopmix_daemon::confine::Account;
use loopmix_daemon::control_socket::{self, Common};
use loopmix_daemon::{Health, Pause, Waker, WallClock, http, lock};
use serde_json::json;

pub use self::config::AuthorityConfig;
pub use self::office::AuthorityStatus;
use self::office::Office;

const TICK: Duration = Duration::from_millis(100);

/// A running authority. Dropping it stops it.
pub struct Authority {
    office: Arc<Mutex<Office>>,
    signer: Option<(Waker, JoinHandle<()>)>,
    _servers: (http::Server, control_socket::Server),
    _lock: DirLock,
}

impl Authority {
    /// Starts serving.
    pub fn start(config: AuthorityConfig) -> Result<Self> {
        let (listen, state_dir) = (config.listen(), config.state_dir().to_owned());
        let account = config.user().map(Account::named).transpose()?;
        let open_state =
            || Ok((DirLock::acquire(&state_dir)?, Office::open(config, WallClock::default())?));
        let (dir_lock, office) = Account::borrow(account, open_state)?;
        let (office, port) = (Arc::new(Mutex::new(office)), http::listen(listen)?);
        account.map(Account::become_for_good).transpose()?;
        let [for_http, for_status, for_signing] = [(); 3].map(|()| Arc::clone(&office));

        let web = http::Server::start(port, move |request| lock(&for_http).answer(&request))?;
        let control = control_socket::Server::start(&state_dir, move |Common::Status| {
            let mut status = serde_json::to_value(lock(&for_status).status())?;
            // Scripts may read these keys of every role. An authority carries no packets.
            for key in ["received", "forwarded", "held"] {
                status[key] = json!(0);
            }
            status["dropped"] = json!({});
            status["loops"] = json!({ "sent": 0, "returned": 0, "lost": 0, "alarm": false });
            Ok(status)
        })?;
        log::info!("authority {} listens on http://{listen}", lock(&office).status().identity);

        let (pause, waker) = Pause::pair();
        let thread = loopmix_daemon::spawn("signer", move || {
            while pause.sleep(TICK) {
                lock(&for_signing).tick();
            }
        })?;
        Ok(Self {
            office,
            signer: Some((waker, thread)),
            _servers: (web, control),
            _lock: dir_lock,
        })
    }

    /// Uses `config` for all documents that are not signed yet. After an error the old one stays.
    pub fn reload(&self, config: AuthorityConfig) -> Result<()> {
        lock(&self.office).reload(config)
    }

    /// Its state now.
    pub fn status(&self) -> AuthorityStatus {
        lock(&self.office).status()
    }

    /// The same for a service manager. It waits for the signer, so one that hangs starves the watchdog.
    pub fn health(&self) -> Health {
        let AuthorityStatus { nodes, problem, .. } = self.status();
        let posting = nodes.values().filter(|&&is_posting| is_posting).count();
        let summary = problem.unwrap_or(format!("{posting} of {} nodes are posting", nodes.len()));
        Health { summary, is_alive: true }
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
