//! The half of the client that keeps its mail. Its only I/O is the database, for which it may wait.

mod dispatch;
mod leases;
mod maintenance;

use std::sync::Arc;
use std::time::Duration;

use loopmix_base::clock::Moment;
use loopmix_protocol::Address;
use loopmix_protocol::user::{Content, Receipt};

use self::leases::Leases;
use self::maintenance::Maintenance;
use crate::error::system;
use crate::exchange::{MailboxState, Piece, Stored};
use crate::handle::Way;
use crate::message_store::{Filed, MessageStore};
use crate::network_view::NetworkView;
use crate::status::{Loss, Losses};
use crate::store::inbox::{self, Fullness};
use crate::store::{correspondents, outbox};
use crate::{
    ClientConfig, Delivery, Error, MAX_MESSAGE_BYTES, Message, MessageId, OutboxEntry, OutboxId,
    REPLY_BLOCKS, ReplyHandle, SendOptions, Status,
};

/// After failing for this long, the database counts as taking no mail.
const LASTING_FAILURE: Duration = Duration::from_secs(5);

const INBOX_FULL: &str =
    "the inbox is full, so mail stays with the provider until some is read, and receipts may too";

pub(crate) struct MailAgent {
    config: Arc<ClientConfig>,
    store: MessageStore,
    leases: Leases,
    maintenance: Maintenance,
    /// As the link last reported them.
    mailbox: MailboxState,
    is_connected: bool,
    unread: u32,
    fullness: Fullness,
    incomplete: u32,
    losses: Losses,
    store_problem: Option<String>,
    /// Set while what is pulled cannot be stored.
    failing_since: Option<Moment>,
}

impl MailAgent {
    pub(crate) fn new(config: Arc<ClientConfig>, store: MessageStore) -> Self {
        Self {
            config,
            store,
            leases: Leases::default(),
            maintenance: Maintenance::default(),
            mailbox: MailboxState::default(),
            is_connected: false,
            unread: 0,
            fullness: Fullness::default(),
            incomplete: 0,
            losses: Losses::default(),
            store_problem: None,
            failing_since: None,
        }
    }

    pub(crate) fn send(
        &mut self,
        to: &Address,
        body: &[u8],
        options: SendOptions,
        view: &NetworkView,
    ) -> Result<OutboxId, Error> {
        self.admit(body)?;
        // Mail to a correspondent is held for its provider. Any other address may just be wrong.
        if is_provider_unknown(to, view) {
            let is_correspondent = self.store.database.with(|db| correspondents::contains(db, to));
            if options.reply_blocks.is_some() || !is_correspondent.map_err(system)? {
                return Err(Error::UnknownProvider);
            }
        }
        let date = self.store.calendar.read(view.now);
        self.store.send(to, body, options, &view.coming_topologies(), date)
    }

    pub(crate) fn reply(
        &mut self,
        to: &ReplyHandle,
        body: &[u8],
        view: &NetworkView,
    ) -> Result<OutboxId, Error> {
        let options = SendOptions::default();
        match &to.0 {
            Way::Openly(address) => self.send(address, body, options, view),
            Way::Anonymously(address) => {
                self.send(address, body, options.anonymous(REPLY_BLOCKS), view)
            }
            Way::Blocks(name) => {
                self.admit(body)?;
                self.store.reply(name, body, self.store.calendar.read(view.now))
            }
        }
    }

    fn admit(&self, body: &[u8]) -> Result<(), Error> {
        if body.len() > MAX_MESSAGE_BYTES {
            return Err(Error::TooLarge);
        }
        if self.store.transfers.is_full() {
            return Err(Error::QueueFull);
        }
        Ok(())
    }

    pub(crate) fn outbox(
        &mut self,
        only: Option<OutboxId>,
        now: Moment,
    ) -> Result<Vec<OutboxEntry>, Error> {
        let mut entries =
            self.store.database.with(|db| outbox::entries(db, only)).map_err(system)?;
        for entry in &mut entries {
            self.store.transfers.complete(entry, now);
            let awaits_receipt = entry.state == Delivery::Sent && !entry.is_settled;
            if awaits_receipt && entry.to.is_some() && self.fullness == Fullness::Full {
                entry.reason = Some(format!("it awaits a receipt, but {INBOX_FULL}"));
            }
        }
        Ok(entries)
    }

    pub(crate) fn receive(&mut self, now: Moment) -> Result<Option<Message>, Error> {
        self.store.database.with(|db| self.leases.offer(db, now)).map_err(system)
    }

    pub(crate) fn confirm(&mut self, id: MessageId) -> Result<(), Error> {
        let remove = |db: &_| inbox::remove(db, id).and(inbox::size(db));
        let size = self.store.database.change(remove).map_err(system)?;
        self.leases.forget(id);
        self.note_inbox_size(size);
        self.store.database.erase_log().map_err(system)
    }

    pub(crate) fn release(&mut self, id: MessageId) {
        self.leases.release(id);
    }

    /// Stores what the link has pulled. `None` means that there was nothing, or that it failed.
    pub(crate) fn handle_pulled(
        &mut self,
        pulled: Vec<(Receipt, Piece)>,
        view: &NetworkView,
    ) -> Option<Stored> {
        if pulled.is_empty() {
            return None;
        }
        let (receipts, pieces): (Vec<_>, Vec<_>) = pulled.into_iter().unzip();
        let filed = self.store.file(&pieces, self.store.calendar.read(view.now));
        self.failing_since = filed.is_err().then(|| self.failing_since.unwrap_or(view.now.moment));
        let Filed { loops, losses, messages, left } =
            filed.inspect_err(|cause| self.note_store_problem(cause)).ok()?;
        self.store_problem = None;
        self.unread += messages as u32;
        losses.into_iter().for_each(|loss| self.losses.add(loss, 1));
        let taken = (0..pieces.len()).filter(|place| left.binary_search(place).is_err());
        let has_mail = taken.clone().any(|place| pieces[place].content == Content::Mail);
        let receipts = taken.map(|place| receipts[place]).collect();
        Some(Stored { receipts, has_mail, loops, messages })
    }

    /// Adds its part to the link's `status`.
    pub(crate) fn complete(&self, status: &mut Status, clock_warning: Option<String>) {
        let inbox_warning = self.inbox_warning().map(String::from);
        let warnings =
            [self.store_problem.clone(), inbox_warning, clock_warning, self.missed_warning()];
        status.warnings.extend(warnings.into_iter().flatten());
        status.warnings.extend(self.store.database.damage_warning());
        status.dropped.extend(self.losses.by_name());
        status.held = self.store.transfers.packets_left() as u64;
        status.loss = self.store.transfers.history.loss();
        status.inbox = self.unread.into();
        status.incomplete = self.incomplete.into();
    }

    #[cfg(test)]
    pub(crate) fn store(&mut self) -> &mut MessageStore {
        &mut self.store
    }

    fn note_inbox_size(&mut self, (unread, fullness): (u32, Fullness)) {
        self.unread = unread;
        let before = std::mem::replace(&mut self.fullness, fullness);
        if let Some(warning) = self.inbox_warning().filter(|_| fullness != before) {
            log::warn!("{warning}");
        }
    }

    /// Whether mail stays with the provider, so that loops may be stuck behind it.
    fn takes_no_mail(&self, now: Moment) -> bool {
        self.fullness == Fullness::Full
            || self.failing_since.is_some_and(|since| now.since(since) >= LASTING_FAILURE)
    }

    fn inbox_warning(&self) -> Option<&'static str> {
        (self.fullness == Fullness::Full).then_some(INBOX_FULL)
    }

    /// Keeps an error for the status, and logs it if it is new.
    fn note_store_problem(&mut self, cause: &anyhow::Error) {
        let problem = format!("{cause:#}");
        if self.store_problem.as_ref() != Some(&problem) {
            log::error!("mail stays with the provider until this is fixed: {problem}");
        }
        self.store_problem = Some(problem);
    }

    /// What the provider has refused or expired since the client last ran, if anything.
    fn missed_warning(&self) -> Option<String> {
        let refused = self.losses.count(Loss::RefusedByProvider);
        let expired = self.losses.count(Loss::ExpiredAtProvider);
        (refused + expired > 0).then(|| {
            format!(
                "mail may be missing: the provider refused {refused} packet(s) for lack of room, \
                 and {expired} expired before they were fetched"
            )
        })
    }
}

/// Whether there are documents, and none of them lists the provider of `address`.
fn is_provider_unknown(address: &Address, view: &NetworkView) -> bool {
    let documents = view.catalog.documents();
    !documents.is_empty()
        && documents.values().all(|topology| topology.provider(&address.provider).is_none())
}
