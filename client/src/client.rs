//! [`Client`]: starts the client's threads, and queues and hands out an application's messages.

use std::sync::atomic::Ordering;
use std::sync::{Arc, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use loopmix_base::clock::WallClock;
use loopmix_base::config::Role;
use loopmix_base::disk::DirLock;
use loopmix_base::threads::{lock, spawn};
use loopmix_directory::Directory;
use loopmix_protocol::Address;

use crate::error::system;
use crate::handle::Way;
use crate::keys::Keys;
use crate::link::{dispatch, receiver, sender, socket};
use crate::message_store::MessageStore;
use crate::shared::{REPLY_EPOCHS, Shared, State};
use crate::store::{self, inbox, outbox};
use crate::{
    ClientConfig, Error, LoopStatus, MAX_MESSAGE_BYTES, Message, MessageId, OutboxEntry, OutboxId,
    ReplyHandle, SendOptions, Status,
};

/// The usual number of reply blocks: at the default packet size, enough for 5,615 bytes of replies.
pub const REPLY_BLOCKS: u8 = 6;

/// How long after start-up an anonymous message may wait for the first topology documents.
const FIRST_FETCH: Duration = Duration::from_secs(5);

/// How often a wait for a message's outcome looks at it.
const OUTCOME_POLL: Duration = Duration::from_millis(50);

/// A message that was received and not confirmed is offered again after this long.
const LEASE: Duration = Duration::from_secs(30);

/// A clock that is further off than this is worth a warning.
const CLOCK_WARNING: Duration = Duration::from_secs(5);

/// A running client, which any number of threads may use. Dropping it stops it. Messages that
/// are still queued are sent when it is next started.
pub struct Client {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
    started: Instant,
    _lock: DirLock,
}

impl Client {
    /// Starts the client. It connects in the background, and reconnects after an outage.
    pub fn start(config: ClientConfig) -> Result<Self, Error> {
        let keys = config.keys()?;
        Self::open(config, keys).map_err(system)
    }

    fn open(config: ClientConfig, keys: Keys) -> anyhow::Result<Self> {
        let state_dir = &config.settings.state_dir;
        let geometry = config.network.geometry;
        let dir_lock = DirLock::acquire(state_dir)?;
        let keys = Arc::new(keys);
        let clock = WallClock::default();
        let stopwatch = loopmix_base::clock::Stopwatch::start();
        let message_store = MessageStore::new(
            store::open(state_dir)?,
            Arc::clone(&keys),
            geometry,
            config.settings.receipts,
        )?;
        let shared = Arc::new(Shared {
            socket: socket::open(config.settings.listen)?,
            directory: Directory::start(&config.network, state_dir, stopwatch, &clock)?,
            message_store: message_store.into(),
            new_mail: Default::default(),
            state: State::new().into(),
            stopping: false.into(),
            config,
            keys,
            clock,
            stopwatch,
        });
        let mut client =
            Self { shared, threads: Vec::new(), started: Instant::now(), _lock: dir_lock };
        for (name, work) in [("sender", sender::run as fn(&Shared)), ("receiver", receiver::run)] {
            let shared = Arc::clone(&client.shared);
            client.threads.push(spawn(name, move || work(&shared))?);
        }
        Ok(client)
    }

    /// This client's mail address.
    pub fn address(&self) -> Address {
        self.shared.keys.address
    }

    /// Queues a message, on disk. The recipient learns this client's address, authenticated.
    pub fn send(&self, to: &Address, body: &[u8]) -> Result<(), Error> {
        self.send_with(to, body, SendOptions::default()).map(drop)
    }

    /// Queues a message that says nothing of its sender. It encloses `reply_blocks` single-use
    /// blocks, each good for one packet of a reply until the end of the epoch after next.
    pub fn send_anonymous(&self, to: &Address, body: &[u8], reply_blocks: u8) -> Result<(), Error> {
        self.send_with(to, body, SendOptions::default().anonymous(reply_blocks)).map(drop)
    }

    /// Queues a message, and returns the id by which to follow it in the [outbox](Self::outbox).
    pub fn send_with(
        &self,
        to: &Address,
        body: &[u8],
        options: SendOptions,
    ) -> Result<OutboxId, Error> {
        // Just after start-up, an anonymous message waits for the topologies of its reply blocks.
        while options.reply_blocks.is_some()
            && self.shared.coming_topologies().len() < REPLY_EPOCHS
            && self.started.elapsed() < FIRST_FETCH
        {
            thread::sleep(FIRST_FETCH / 100);
        }
        let topologies = self.shared.coming_topologies();
        let now = self.shared.clock.now();
        self.queue(Some(to), body, |message_store| {
            message_store.send(to, body, options, &topologies, now)
        })
    }

    /// Answers a message. The reply reveals this client's address only if the sender knew it.
    pub fn reply(&self, to: &ReplyHandle, body: &[u8]) -> Result<(), Error> {
        self.reply_with_id(to, body).map(drop)
    }

    /// The same, and returns the id by which to follow the reply in the [outbox](Self::outbox).
    pub fn reply_with_id(&self, to: &ReplyHandle, body: &[u8]) -> Result<OutboxId, Error> {
        let options = SendOptions::default();
        match &to.0 {
            Way::Openly(address) => self.send_with(address, body, options),
            Way::Anonymously(address) => {
                self.send_with(address, body, options.anonymous(REPLY_BLOCKS))
            }
            Way::Blocks(name) => self.queue(None, body, |message_store| {
                message_store.reply(name, body, self.shared.epoch(), self.shared.clock.now())
            }),
        }
    }

    fn queue(
        &self,
        to: Option<&Address>,
        body: &[u8],
        store: impl FnOnce(&mut MessageStore) -> Result<OutboxId, Error>,
    ) -> Result<OutboxId, Error> {
        if body.len() > MAX_MESSAGE_BYTES {
            return Err(Error::TooLarge);
        }
        let documents = self.shared.directory.catalog().documents().clone();
        let is_listed = |to: &Address| {
            documents.values().any(|topology| topology.provider(&to.provider).is_some())
        };
        if !documents.is_empty() && !to.is_none_or(is_listed) {
            return Err(Error::UnknownProvider);
        }
        let mut message_store = lock(&self.shared.message_store);
        if message_store.transfers.is_full() {
            return Err(Error::QueueFull);
        }
        let id = store(&mut message_store)?;
        // The message is safe on disk, and the receiving thread tries again and reports any error.
        let _ = dispatch::run(&self.shared, &mut message_store, Some(id));
        Ok(id)
    }

    /// The messages that are being sent, and those of the last week, oldest first. It lists the
    /// latest 10,000 at most.
    pub fn outbox(&self) -> Result<Vec<OutboxEntry>, Error> {
        self.entries(None)
    }

    /// Waits up to `timeout` until a message [is settled](OutboxEntry::is_settled), and returns its
    /// entry either way. `None` means that the outbox has no such message.
    pub fn outcome(&self, id: OutboxId, timeout: Duration) -> Result<Option<OutboxEntry>, Error> {
        let start = Instant::now();
        loop {
            let entry = self.entries(Some(id))?.pop();
            let left = timeout.saturating_sub(start.elapsed());
            if left.is_zero() || entry.as_ref().is_none_or(|entry| entry.is_settled) {
                return Ok(entry);
            }
            thread::sleep(left.min(OUTCOME_POLL));
        }
    }

    fn entries(&self, only: Option<OutboxId>) -> Result<Vec<OutboxEntry>, Error> {
        let mut message_store = lock(&self.shared.message_store);
        let mut entries =
            message_store.database.with(|db| outbox::entries(db, only)).map_err(system)?;
        for entry in &mut entries {
            message_store.transfers.complete(entry);
            if !entry.is_settled {
                entry.reason = self.shared.why_waiting(entry);
            }
        }
        Ok(entries)
    }

    /// Waits up to `timeout` for the oldest message, though answers to anonymous messages go first.
    /// It stays on disk until it is [confirmed](Self::confirm), and is offered again after 30
    /// seconds or a restart if it is not.
    pub fn receive(&self, timeout: Duration) -> Result<Option<Message>, Error> {
        let start = Instant::now();
        let mut message_store = lock(&self.shared.message_store);
        loop {
            let MessageStore { database, leases, .. } = &mut *message_store;
            leases.retain(|_, until| Instant::now() < *until);
            let found = database.with(|db| inbox::oldest(db, |id| leases.contains_key(&id)));
            if let Some(message) = found.map_err(system)? {
                leases.insert(message.id, Instant::now() + LEASE);
                return Ok(Some(message));
            }
            let left = timeout.saturating_sub(start.elapsed());
            if left.is_zero() {
                return Ok(None);
            }
            let woken =
                self.shared.new_mail.wait_timeout(message_store, left.min(Duration::from_secs(1)));
            message_store = woken.unwrap_or_else(PoisonError::into_inner).0;
        }
    }

    /// Deletes a message that has been dealt with.
    pub fn confirm(&self, id: MessageId) -> Result<(), Error> {
        let mut message_store = lock(&self.shared.message_store);
        let (unread, _) = message_store
            .database
            .change(|db| inbox::remove(db, id).and(inbox::size(db)))
            .map_err(system)?;
        lock(&self.shared.state).inbox = unread;
        message_store.database.erase_log().map_err(system)
    }

    /// Offers a message again at once, because it could not be dealt with.
    pub fn release(&self, id: MessageId) {
        lock(&self.shared.message_store).leases.remove(&id);
        self.shared.new_mail.notify_all();
    }

    /// The client's current state and counters.
    pub fn status(&self) -> Status {
        let shared = &self.shared;
        let problem = self.shared.problem();
        let topology = shared.topology().ok();
        let provider =
            topology.as_ref().and_then(|topology| topology.provider(&self.address().provider));
        let clock_error = Duration::from_millis(shared.clock.offset_ms().unsigned_abs());
        let clock_warning = (clock_error > CLOCK_WARNING).then(|| {
            format!(
                "this host's clock is {} s from the provider's, which the client follows",
                clock_error.as_secs()
            )
        });
        let (held, loss) = {
            let transfers = &lock(&shared.message_store).transfers;
            (transfers.packets_left() as u64, transfers.history.loss())
        };
        let state = lock(&shared.state);
        Status {
            role: Role::Client.to_string(),
            address: self.address().to_string(),
            epoch: shared.epoch().0,
            fingerprint: self.address().fingerprint(),
            format: topology.as_ref().map(|topology| topology.parameters().format.to_string()),
            link_version: provider.map(|provider| provider.link_format().version().0),
            link_v1_nodes: topology
                .iter()
                .flat_map(|topology| topology.names_on_first_version())
                .collect(),
            serving: problem.is_none(),
            problem,
            warnings: [
                shared.directory.catalog().problem(),
                shared.directory.catalog().shrinkage(shared.epoch()),
                state.store_problem.clone(),
                clock_warning,
                state.missed_warning(),
            ]
            .into_iter()
            .flatten()
            .collect(),
            received: state.received,
            forwarded: state.sent,
            held,
            loss,
            dropped: state.losses.iter().map(|(loss, count)| (loss.name(), *count)).collect(),
            loops: LoopStatus::of(state.loops.tally(), &state.alarm, &state.latency),
            inbox: state.inbox.into(),
            incomplete: state.incomplete.into(),
        }
    }

    /// Whether all its threads are alive.
    pub fn is_running(&self) -> bool {
        !self.threads.iter().any(JoinHandle::is_finished)
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.shared.stopping.store(true, Ordering::Release);
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
        let mut message_store = lock(&self.shared.message_store);
        message_store.transfers.apply(std::mem::take(&mut lock(&self.shared.state).events));
        let _ = message_store.save_progress();
    }
}
