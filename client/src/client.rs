//! [`Client`]: runs a core on threads, and lets an application wait for it.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use loopmix_base::disk::DirLock;
use loopmix_base::threads::spawn;
use loopmix_protocol::Address;

use crate::driver::{Driver, receiver, sender};
use crate::error::system;
use crate::handle::Way;
use crate::{
    ClientConfig, Error, Message, MessageId, OutboxEntry, OutboxId, ReplyHandle, SendOptions,
    Status,
};

/// How often a wait for topologies, or for a message's outcome, looks again.
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// How often a wait for mail looks for a message whose lease has ended.
const LEASE_POLL_INTERVAL: Duration = Duration::from_secs(1);

/// A running client, which any number of threads may use. Dropping it stops it. Messages that
/// are still queued are sent when it is next started.
pub struct Client {
    driver: Arc<Driver>,
    threads: Vec<JoinHandle<()>>,
    _lock: DirLock,
}

impl Client {
    /// Starts the client. It connects in the background, and reconnects after an outage.
    pub fn start(config: ClientConfig) -> Result<Self, Error> {
        let keys = config.keys()?;
        let dir_lock = DirLock::acquire(&config.settings.state_dir).map_err(system)?;
        let driver = Arc::new(Driver::open(config, keys).map_err(system)?);
        let mut client = Self { driver, threads: Vec::new(), _lock: dir_lock };
        for (name, work) in [("sender", sender::run as fn(&Driver)), ("receiver", receiver::run)] {
            let driver = Arc::clone(&client.driver);
            client.threads.push(spawn(name, move || work(&driver)).map_err(system)?);
        }
        Ok(client)
    }

    /// This client's mail address.
    pub fn address(&self) -> Address {
        self.driver.core.address()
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
        if options.reply_blocks.is_some() {
            self.await_first_topologies();
        }
        self.driver.core.send(to, body, options, self.driver.now())
    }

    /// Answers a message. The reply reveals this client's address only if the sender knew it.
    pub fn reply(&self, to: &ReplyHandle, body: &[u8]) -> Result<(), Error> {
        self.reply_with_id(to, body).map(drop)
    }

    /// The same, and returns the id by which to follow the reply in the [outbox](Self::outbox).
    pub fn reply_with_id(&self, to: &ReplyHandle, body: &[u8]) -> Result<OutboxId, Error> {
        if matches!(to.0, Way::Anonymously(_)) {
            self.await_first_topologies();
        }
        self.driver.core.reply(to, body, self.driver.now())
    }

    fn await_first_topologies(&self) {
        while self.driver.core.awaits_first_topologies(self.driver.now()) {
            thread::sleep(POLL_INTERVAL);
        }
    }

    /// The messages that are being sent, and those of the last week, oldest first. It lists the
    /// latest 10,000 at most.
    pub fn outbox(&self) -> Result<Vec<OutboxEntry>, Error> {
        self.driver.core.outbox(None, self.driver.now())
    }

    /// Waits up to `timeout` until a message [is settled](OutboxEntry::is_settled), and returns its
    /// entry either way. `None` means that the outbox has no such message.
    pub fn outcome(&self, id: OutboxId, timeout: Duration) -> Result<Option<OutboxEntry>, Error> {
        let start = Instant::now();
        loop {
            let entry = self.driver.core.outbox(Some(id), self.driver.now())?.pop();
            let left = timeout.saturating_sub(start.elapsed());
            if left.is_zero() || entry.as_ref().is_none_or(|entry| entry.is_settled) {
                return Ok(entry);
            }
            thread::sleep(left.min(POLL_INTERVAL));
        }
    }

    /// Waits up to `timeout` for the oldest message, though answers to anonymous messages go first.
    /// It stays on disk until it is [confirmed](Self::confirm), and is offered again after 30
    /// seconds or a restart if it is not.
    pub fn receive(&self, timeout: Duration) -> Result<Option<Message>, Error> {
        let start = Instant::now();
        loop {
            let seen = self.driver.new_mail.count();
            let message = self.driver.core.receive(|| self.driver.now())?;
            let left = timeout.saturating_sub(start.elapsed());
            if message.is_some() || left.is_zero() {
                return Ok(message);
            }
            self.driver.new_mail.wait(seen, left.min(LEASE_POLL_INTERVAL));
        }
    }

    /// Deletes a message that has been dealt with.
    pub fn confirm(&self, id: MessageId) -> Result<(), Error> {
        self.driver.core.confirm(id)
    }

    /// Offers a message again at once, because it could not be dealt with.
    pub fn release(&self, id: MessageId) {
        self.driver.core.release(id);
        self.driver.new_mail.notify();
    }

    /// The client's current state and counters.
    pub fn status(&self) -> Status {
        self.driver.core.status(self.driver.now())
    }

    /// Whether all its threads are alive.
    pub fn is_running(&self) -> bool {
        !self.threads.iter().any(JoinHandle::is_finished)
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.driver.stopping.store(true, Ordering::Release);
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
        let _ = self.driver.core.save(self.driver.now());
    }
}
