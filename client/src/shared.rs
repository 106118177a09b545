//! The state that a client's threads share, and its lock order.

use std::collections::{BTreeMap, VecDeque};
use std::net::UdpSocket;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Condvar, Mutex};
use std::time::{Duration, Instant, SystemTime};

use hdrhistogram::Histogram;
use loopmix_base::clock::WallClock;
use loopmix_base::threads::lock;
use loopmix_directory::Directory;
use loopmix_protocol::histogram::new_histogram;
use loopmix_protocol::loops::{Alarm, Ledger};
use loopmix_protocol::user::{Cookie, Receipt};
use loopmix_protocol::{Epoch, Topology};

use crate::keys::Keys;
use crate::link::diagnosis::UNKNOWN_CAUSE;
use crate::link::ready_queue::ReadyQueue;
use crate::message_store::{Event, MessageStore};
use crate::status::Loss;
use crate::{ClientConfig, Delivery, OutboxEntry};

/// The epochs that reply blocks are made for: the current one and the next two.
pub(crate) const REPLY_EPOCHS: usize = 3;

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
    pub(crate) stopwatch: loopmix_base::clock::Stopwatch,
    pub(crate) socket: UdpSocket,
    pub(crate) message_store: Mutex<MessageStore>,
    /// Signalled, with `message_store`, when a message is complete.
    pub(crate) new_mail: Condvar,
    pub(crate) state: Mutex<State>,
    pub(crate) stopping: AtomicBool,
}

impl Shared {
    pub(crate) fn now(&self) -> loopmix_base::clock::Now {
        loopmix_base::clock::Now::read(self.stopwatch, &self.clock)
    }

    pub(crate) fn epoch(&self) -> Epoch {
        self.config.network.epoch.epoch_at(self.clock.now())
    }

    /// The topologies for which to make reply blocks.
    pub(crate) fn coming_topologies(&self) -> Vec<Arc<Topology>> {
        self.directory
            .catalog()
            .documents()
            .clone()
            .split_off(&self.epoch())
            .into_values()
            .take(REPLY_EPOCHS)
            .collect()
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
        let topology = self.directory.catalog().documents().clone().remove(&epoch);
        let topology = topology.ok_or_else(|| {
            format!("in epoch {epoch}, {}", self.directory.catalog().why_missing(epoch, self.now()))
        })?;
        match topology.provider(&self.keys.address.provider) {
            Some(_) => Ok(topology),
            None => {
                Err("the topology does not list its provider: that is down, or `provider` is wrong"
                    .into())
            }
        }
    }

    /// Why the client cannot send or receive now, if it cannot.
    pub(crate) fn problem(&self) -> Option<String> {
        let no_answer = || {
            let state = lock(&self.state);
            (!state.is_connected(Instant::now())).then(|| {
                let cause = state
                    .cause_of_silence
                    .clone()
                    .or_else(|| self.directory.catalog().clock_problem(self.now()));
                cause.unwrap_or_else(|| UNKNOWN_CAUSE.into())
            })
        };
        self.topology().err().or_else(no_answer)
    }

    /// What a message that has no outcome yet is waiting for, unless that is only its turn.
    pub(crate) fn why_waiting(&self, entry: &OutboxEntry) -> Option<String> {
        if let Some(problem) = self.problem() {
            return Some(problem);
        }
        let topology = self.topology().ok()?;
        let state = lock(&self.state);
        let reason = if state.is_blocked {
            "it is held, because this client's loops show that almost nothing gets through"
        } else if state.ready.stranded(&topology).any(|id| id == entry.id) {
            "the topology does not list the recipient's provider"
        } else if entry.state == Delivery::Sent {
            "it awaits a receipt"
        } else if entry.packets_left == 0 {
            "it awaits the loops that left beside it"
        } else {
            return None;
        };
        Some(reason.into())
    }
}

/// The mutable state that is kept in memory.
pub(crate) struct State {
    pub(crate) ready: ReadyQueue,
    /// What the outbox has not yet been told.
    pub(crate) events: Vec<Event>,
    /// Whether the loops show that almost nothing gets through.
    pub(crate) is_blocked: bool,
    pub(crate) cookie: Cookie,
    /// The numbers of recent pulls and when they left, oldest first.
    pub(crate) pulls: VecDeque<(u64, Instant)>,
    /// Loops sent since mail was last taken from the mailbox, or it was seen empty.
    pub(crate) unfetched_loops: u32,
    /// For mail that is stored here, to go with the next pull.
    pub(crate) receipts: Vec<Receipt>,
    /// The link counts as connected until this time. Each answer from the provider extends it.
    pub(crate) connected_until: Option<Instant>,
    /// Why the provider does not answer, once that is known.
    pub(crate) cause_of_silence: Option<String>,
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
    pub(crate) fn new() -> Self {
        Self {
            ready: ReadyQueue::default(),
            events: Vec::new(),
            is_blocked: false,
            cookie: Cookie::default(),
            pulls: VecDeque::new(),
            unfetched_loops: 0,
            receipts: Vec::new(),
            connected_until: None,
            cause_of_silence: None,
            loops: Ledger::default(),
            alarm: Alarm::new(ALARM_WINDOW, ALARM_THRESHOLD),
            latency: new_histogram(),
            received: 0,
            sent: 0,
            losses: BTreeMap::new(),
            inbox: 0,
            incomplete: 0,
            store_problem: None,
        }
    }

    pub(crate) fn answered(&mut self, now: Instant, pull_interval: Duration) {
        self.connected_until = Some(now + 3 * pull_interval + Duration::from_secs(1));
    }

    pub(crate) fn is_connected(&self, now: Instant) -> bool {
        self.connected_until.is_some_and(|until| now < until)
    }

    /// What the provider has refused or expired since the client last ran, if anything.
    pub(crate) fn missed_warning(&self) -> Option<String> {
        let count = |loss| self.losses.get(&loss).copied().unwrap_or(0);
        let refused = count(Loss::RefusedByProvider);
        let expired = count(Loss::ExpiredAtProvider);
        (refused + expired > 0).then(|| {
            format!(
                "mail may be missing: the provider refused {refused} packet(s) for lack of room, \
                 and {expired} expired before they were fetched"
            )
        })
    }

    pub(crate) fn count_loss(&mut self, loss: Loss) {
        self.count_losses(loss, 1);
    }

    pub(crate) fn count_losses(&mut self, loss: Loss, count: u64) {
        if count > 0 {
            *self.losses.entry(loss).or_default() += count;
        }
    }
}
