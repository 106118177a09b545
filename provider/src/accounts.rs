//! All accounts, as workers look them up. Only the [`Registry`](super::registry::Registry) adds any.

use loopmix_crypto::SecureRng;
use loopmix_protocol::link::SenderId;
use loopmix_protocol::user::{Content, MailboxId};

use super::account::Account;
use super::index::Index;
use super::slab::Slab;
use crate::store::{Queue, QueueNumber};

/// An account's place in the table. It keeps that until the process ends, even if it is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Place(pub(super) u32);

pub(super) struct Accounts {
    all: Slab<Account>,
    by_number: Index,
    by_mailbox: Index,
}

fn key_of(mailbox: &MailboxId) -> u64 {
    u128::from_le_bytes(mailbox.0) as u64
}

impl Accounts {
    pub(super) const MOST: usize = Slab::<Account>::CAPACITY;

    pub(super) fn new(rng: &mut SecureRng) -> Self {
        Self { all: Slab::new(), by_number: Index::new(rng), by_mailbox: Index::new(rng) }
    }

    pub(super) fn reserve(&self, more: usize) {
        self.by_number.reserve(more);
        self.by_mailbox.reserve(2 * more);
    }

    /// `None` means that the table is full.
    pub(super) fn push(&self, account: Account) -> Option<&Account> {
        let place = self.all.push(account)?;
        let account = self.all.get(place)?;
        self.by_number.insert(account.number.0, place);
        account.mailboxes.iter().for_each(|mailbox| self.by_mailbox.insert(key_of(mailbox), place));
        Some(account)
    }

    pub(super) fn get(&self, place: Place) -> Option<&Account> {
        self.all.get(place.0)
    }

    /// By their places, removed ones included.
    pub(super) fn iter(&self) -> impl Iterator<Item = &Account> {
        self.all.iter()
    }

    pub(super) fn places(&self) -> u32 {
        self.all.len()
    }

    pub(super) fn place_of(&self, number: SenderId) -> Option<Place> {
        self.by_number
            .find(number.0, |place| (self.all.get(place)?.number == number).then_some(Place(place)))
    }

    pub(super) fn numbered(&self, number: SenderId) -> Option<&Account> {
        self.get(self.place_of(number)?)
    }

    /// Where a packet for `mailbox` is kept. Only replies can reach a reply queue.
    pub(super) fn queue_for(
        &self,
        mailbox: &MailboxId,
        content: Content,
    ) -> Option<(&Account, Queue)> {
        self.by_mailbox.find(key_of(mailbox), |place| {
            let account = self.all.get(place).filter(|account| account.is_registered())?;
            let [for_mail, for_replies] = &account.mailboxes;
            let queue = match content {
                _ if mailbox == for_mail => account.mail(),
                Content::Reply if mailbox == for_replies => account.queues().next()?,
                _ => return None,
            };
            Some((account, queue))
        })
    }

    /// The queue that has this `number` in the store, and its owner.
    pub(super) fn queue_numbered(&self, number: QueueNumber) -> Option<(&Account, Queue)> {
        number.queues().into_iter().find_map(|queue| Some((self.numbered(queue.owner())?, queue)))
    }
}
