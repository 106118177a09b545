//! The state that a client's threads share, and its lock order.

use std::collections::{BTreeMap, VecDeque};
use std::net::UdpSocket;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Condvar, Mutex};
use std::time::{Duration, Instant, SystemTime};

use hdrhistogram::Histogram;
use loopmix_clock::WallClock;
use loopmix_directory::Directory;
use loopmix_histogram::new_histogram;
use loopmix_loops::{Alarm, Ledger};
use loopmix_protocol::user::{Cookie, Receipt};
use loopmix_protocol::{Epoch, Topology};
use loopmix_threads::lock;

use crate::ClientConfig;
use crate::keys::Keys;
use crate::message_store::MessageStore;
use crate::status::Loss;
use crate::store::outbox::{OutboxId, Outgoing, Route};

const ALARM_WINDOW: usize = 20;
const ALARM_THRESHOLD: f64 = 0.5;

/// Lock `message_store` before `state`, and never hold `state` while waiting for the disk. The
/// thread that builds packets needs `state`, and mail must not be able to delay that thread.
pub(crate) struct Shared {
    pub(crate) config: ClientConfig,
    pub(crate) keys: Arc<Keys>,
    /// It follows the provider's clock.
    pub(crate) clock: WallClock,
    pub(crate) directory: Directory,
    pub(crate) socket: UdpSocket,
    pub(crate) message_store: Mutex<MessageStore>,
    /// Signalled, with `message_store`, when a message is complete.
    pub(crate) new_mail: Condvar,
    pub(crate) state: Mutex<State>,
    pub(crate) stopping: AtomicBool,
}

impl Shared {
    pub(crate) fn epoch(&self) -> Epoch {
        self.config.network.epoch.epoch_at(self.clock.now())
    }

    /// What the clock shows at `instant`.
    pub(crate) fn time_at(&self, instant: Instant) -> SystemTime {
        let now = Instant::now();
        self.clock.now() + instant.saturating_duration_since(now)
            - now.saturating_duration_since(instant)
    }

    /// The current topology, or why there is none that this client can use.
    pub(crate) fn topology(&self) -> Result<Arc<Topology>, String> {
        let epoch = self.epoch();
        let topology = self.directory.documents().remove(&epoch);
        let topology = topology
            .ok_or_else(|| format!("in epoch {epoch}, {}", self.directory.why_missing(epoch)))?;
        match topology.provider(&self.keys.address.provider) {
            Some(_) => Ok(topology),
            None => Err("the topology does not list its provider; check `provider`".into()),
        }
    }

    /// Why the client cannot send or receive now, if it cannot.
    pub(crate) fn problem(&self) -> Option<String> {
        let no_answer = || {
            let advice = "the provider does not answer: it is down or out of reach, or has not \
                          registered this client's account key with `loopmix user add`";
            (!lock(&self.state).is_connected(Instant::now())).then(|| advice.into())
        };
        self.topology().err().or_else(no_answer)
    }
}

/// The mutable state that is kept in memory.
pub(crate) struct State {
    pub(crate) outbox: VecDeque<Outgoing>,
    /// Fragments that have left, and are yet to be deleted from the disk.
    pub(crate) to_delete: Vec<OutboxId>,
    pub(crate) cookie: Cookie,
    /// The numbers of recent pulls and when they left, oldest first.
    pub(crate) pulls: VecDeque<(u64, Instant)>,
    /// Loops sent since mail was last taken from the mailbox, or it was seen empty.
    pub(crate) unfetched_loops: u32,
    /// For mail that is stored here, to go with the next pull.
    pub(crate) receipts: Vec<Receipt>,
    /// The link counts as connected until this time. Each answer from the provider extends it.
    pub(crate) connected_until: Option<Instant>,
    /// The loops in flight, each with the time at which it was sent.
    pub(crate) loops: Ledger<Instant, Instant>,
    pub(crate) alarm: Alarm,
    pub(crate) latency: Histogram<u64>,
    pub(crate) received: u64,
    pub(crate) sent: u64,
    pub(crate) losses: BTreeMap<Loss, u64>,
    pub(crate) inbox: u32,
    pub(crate) incomplete: u32,
    pub(crate) store_problem: Option<String>,
}

impl State {
    pub(crate) fn new(outbox: Vec<Outgoing>) -> Self {
        let mut state = Self {
            outbox: VecDeque::new(),
            to_delete: Vec::new(),
            cookie: Cookie::default(),
            pulls: VecDeque::new(),
            unfetched_loops: 0,
            receipts: Vec::new(),
            connected_until: None,
            loops: Ledger::default(),
            alarm: Alarm::new(ALARM_WINDOW, ALARM_THRESHOLD),
            latency: new_histogram(),
            received: 0,
            sent: 0,
            losses: BTreeMap::new(),
            inbox: 0,
            incomplete: 0,
            store_problem: None,
        };
        state.enqueue(outbox);
        state
    }

    /// Replies go first, since their blocks expire.
    pub(crate) fn enqueue(&mut self, fragments: Vec<Outgoing>) {
        let is_reply = |fragment: &Outgoing| matches!(fragment.route, Route::Through(_));
        for fragment in fragments {
            let place = if is_reply(&fragment) {
                self.outbox.partition_point(is_reply)
            } else {
                self.outbox.len()
            };
            self.outbox.insert(place, fragment);
        }
    }

    pub(crate) fn answered(&mut self, now: Instant, pull_interval: Duration) {
        self.connected_until = Some(now + 3 * pull_interval + Duration::from_secs(1));
    }

    pub(crate) fn is_connected(&self, now: Instant) -> bool {
        self.connected_until.is_some_and(|until| now < until)
    }

    pub(crate) fn count_loss(&mut self, loss: Loss) {
        *self.losses.entry(loss).or_default() += 1;
    }
}
