//! A client without threads, sockets or clocks, for a driver to run. It is not part of the API.
//!
//! After each input, and at [`ClientCore::poll_timeout`], a driver on one thread does this:
//!
//! 1. It calls [`ClientCore::handle_timeout`].
//! 2. It sends each [`ClientCore::poll_transmit`] when due, and calls [`ClientCore::handle_sent`].
//! 3. It sends each [`ClientCore::poll_echo_request`] from a second port.
//!
//! Every `now` is by the host's own clocks. The fetcher's wall clock should be ahead of that by
//! [`ClientCore::clock_offset_ms`].

#[cfg(test)]
mod tests;

use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use loopmix_base::clock::{Moment, Now};
use loopmix_base::threads::lock;
use loopmix_crypto::{Kernel, SecureRng};
use loopmix_directory::{Catalog, Network};

use crate::error::system;
use crate::exchange::Report;
use crate::keys::Keys;
pub use crate::link::{EchoRequest, Transmit};
use crate::link::{Link, Opener};
use crate::mail_agent::MailAgent;
use crate::message_store::MessageStore;
use crate::network_view::{NetworkView, REPLY_EPOCHS};
use crate::{
    Address, ClientConfig, Error, Message, MessageId, OutboxEntry, OutboxId, ReplyHandle,
    SendOptions, Status, store,
};

/// How long after start-up an anonymous message may wait for the first topology documents.
const FIRST_FETCH: Duration = Duration::from_secs(5);

/// Joins the link and the mail agent, by passing values between them.
///
/// Each half has its own lock. The mail agent's is taken first, and the link's is never held while
/// the agent works. So a thread that only sends never waits for the disk.
pub struct ClientCore {
    link: Mutex<Link>,
    mail: Mutex<MailAgent>,
    opener: Mutex<Opener>,
    config: Arc<ClientConfig>,
    address: Address,
    started: Moment,
}

impl ClientCore {
    /// Reads the identity and opens the database, in the config's state folder. Do this before
    /// caching any document there, which would be taken for a sign that a database has been lost.
    pub fn open(
        config: ClientConfig,
        kernel: Kernel,
        rng: SecureRng,
        now: Now,
    ) -> Result<Self, Error> {
        let keys = config.keys()?;
        Self::with_keys(config, keys, kernel, rng, now).map_err(system)
    }

    pub(crate) fn with_keys(
        config: ClientConfig,
        keys: Keys,
        kernel: Kernel,
        mut rng: SecureRng,
        now: Now,
    ) -> anyhow::Result<Self> {
        let config = Arc::new(config);
        let address = keys.address;
        let keys = Arc::new(keys);
        let started = now.moment;
        let link = Link::new(Arc::clone(&config), Arc::clone(&keys), kernel, &mut rng, started);
        let opener = Opener::new(Arc::clone(&keys)).into();
        let database = store::open(&config.settings.state_dir)?;
        let sizes = (config.network.geometry, config.network.epoch);
        let policy = config.settings.receipts;
        let store = MessageStore::new(database, keys, sizes, policy, kernel, rng, now)?;
        let mail = MailAgent::new(Arc::clone(&config), store);
        Ok(Self { link: link.into(), mail: mail.into(), opener, config, address, started })
    }

    /// This client's mail address.
    pub fn address(&self) -> Address {
        self.address
    }

    /// The network whose documents it needs.
    pub fn network(&self) -> &Network {
        &self.config.network
    }

    /// How far the provider's clock, which the client follows, is ahead of the host's.
    pub fn clock_offset_ms(&self) -> i64 {
        lock(&self.link).clock_offset_ms()
    }

    /// Takes what the fetcher now has.
    pub fn handle_catalog(&self, catalog: Arc<Catalog>) {
        lock(&self.link).handle_catalog(catalog);
    }

    /// Takes a datagram that came to the main socket, from any address.
    pub fn handle_datagram(&self, datagram: &mut [u8], now: Now) {
        let view = self.view(now);
        let opened = lock(&self.opener).open(datagram, &view);
        lock(&self.link).handle_datagram(opened, now);
    }

    /// The next datagram for the main socket, if one is due soon. It never touches the database.
    pub fn poll_transmit(&self, now: Now) -> Option<Transmit> {
        lock(&self.link).poll_transmit(now)
    }

    /// Takes the outcome of sending a datagram.
    pub fn handle_sent(&self, transmit: Transmit, result: io::Result<()>) {
        lock(&self.link).handle_sent(transmit, result);
    }

    /// The next request for finding out why the provider is silent.
    pub fn poll_echo_request(&self) -> Option<EchoRequest> {
        lock(&self.link).poll_echo_request()
    }

    /// Takes a datagram or an error from the socket of the echo requests.
    pub fn handle_echo(&self, received: io::Result<&[u8]>, now: Now) {
        lock(&self.link).handle_echo(received, now);
    }

    /// Whether the socket of the echo requests is still needed.
    pub(crate) fn is_probing(&self) -> bool {
        lock(&self.link).is_probing()
    }

    /// When to call [`Self::handle_timeout`] and [`Self::poll_transmit`], at the latest.
    pub fn poll_timeout(&self) -> Moment {
        let timeout = self.next_timeout();
        self.next_transmit().map_or(timeout, |transmit| transmit.min(timeout))
    }

    /// The same for `handle_timeout` alone.
    pub(crate) fn next_timeout(&self) -> Moment {
        lock(&self.link).poll_timeout()
    }

    /// The same for `poll_transmit` alone.
    pub(crate) fn next_transmit(&self) -> Option<Moment> {
        lock(&self.link).next_transmit()
    }

    /// If it is time, stores what was pulled and moves the outbox on. Says whether a message came.
    pub fn handle_timeout(&self, now: Now) -> bool {
        if now.moment < self.next_timeout() {
            return false;
        }
        let mut mail = lock(&self.mail);
        let pulled = lock(&self.link).poll_pulled();
        let stored = mail.handle_pulled(pulled, &self.view(now));
        let has_new_message = stored.as_ref().is_some_and(|stored| stored.messages > 0);
        if let Some(stored) = stored {
            lock(&self.link).handle_stored(stored, now.moment);
        }

        // The log may be on a slow disk too, so it is not written under the link's lock.
        let lines = lock(&self.link).handle_timeout(now);
        for (level, line) in lines {
            log::log!(level, "{line}");
        }
        mail.handle_report(self.report(now));
        self.update_link(&mut mail, now);

        mail.maintain(&self.view(now));
        self.update_link(&mut mail, now);
        has_new_message
    }

    /// Whether an anonymous message should wait, just after start-up, for its reply blocks' epochs.
    pub fn awaits_first_topologies(&self, now: Now) -> bool {
        now.moment < self.started.plus(FIRST_FETCH)
            && self.view(now).coming_topologies().len() < REPLY_EPOCHS
    }

    /// As [`Client::send_with`](crate::Client::send_with).
    pub fn send(
        &self,
        to: &Address,
        body: &[u8],
        options: SendOptions,
        now: Now,
    ) -> Result<OutboxId, Error> {
        self.queue(now, |mail, view| mail.send(to, body, options, view))
    }

    /// As [`Client::reply_with_id`](crate::Client::reply_with_id).
    pub fn reply(&self, to: &ReplyHandle, body: &[u8], now: Now) -> Result<OutboxId, Error> {
        self.queue(now, |mail, view| mail.reply(to, body, view))
    }

    /// As [`Client::outbox`](crate::Client::outbox), or `only` one entry of it.
    pub fn outbox(&self, only: Option<OutboxId>, now: Now) -> Result<Vec<OutboxEntry>, Error> {
        let mut mail = lock(&self.mail);
        let mut entries = mail.outbox(only, now.moment)?;
        for entry in entries.iter_mut().filter(|entry| !entry.is_settled && entry.reason.is_none())
        {
            entry.reason = lock(&self.link).why_waiting(entry, now);
        }
        Ok(entries)
    }

    /// As [`Client::receive`](crate::Client::receive), without waiting for mail. It may wait for the
    /// disk, and asks for the time only then, so that the message's lease is whole.
    pub fn receive(&self, now: impl FnOnce() -> Now) -> Result<Option<Message>, Error> {
        let mut mail = lock(&self.mail);
        mail.receive(now().moment)
    }

    /// As [`Client::confirm`](crate::Client::confirm).
    pub fn confirm(&self, id: MessageId) -> Result<(), Error> {
        lock(&self.mail).confirm(id)
    }

    /// As [`Client::release`](crate::Client::release).
    pub fn release(&self, id: MessageId) {
        lock(&self.mail).release(id);
    }

    /// As [`Client::status`](crate::Client::status).
    pub fn status(&self, now: Now) -> Status {
        let mut status = lock(&self.link).status(now);
        let clock_warning = lock(&self.link).clock_warning(now);
        lock(&self.mail).complete(&mut status, clock_warning);
        status
    }

    /// Stores how far the messages have come. A drop without this is a crash.
    pub fn save(&self, now: Now) -> Result<(), Error> {
        lock(&self.mail).save(self.report(now)).map_err(system)
    }

    fn queue(
        &self,
        now: Now,
        add: impl FnOnce(&mut MailAgent, &NetworkView) -> Result<OutboxId, Error>,
    ) -> Result<OutboxId, Error> {
        let mut mail = lock(&self.mail);
        let id = add(&mut mail, &self.view(now))?;
        mail.start_sending(id, self.report(now));
        self.update_link(&mut mail, now);
        Ok(id)
    }

    fn view(&self, now: Now) -> NetworkView {
        lock(&self.link).view(now)
    }

    fn report(&self, now: Now) -> Report {
        lock(&self.link).poll_report(now)
    }

    fn update_link(&self, mail: &mut MailAgent, now: Now) {
        let update = mail.poll_update(now.moment);
        lock(&self.link).handle_update(update);
    }
}
