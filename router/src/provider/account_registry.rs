//! The accounts in memory, each rate-limited by token buckets (the generic cell rate algorithm).

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use loopmix_clock::Moment;
use loopmix_protocol::Epoch;
use loopmix_protocol::link::SenderId;
use loopmix_protocol::user::{AccountKey, Content, MailboxId, Missed};
use loopmix_store::{Queue, Usage};

/// Few enough that no answer is held up by much.
const ALIASES_AT_ONCE: usize = 1024;

/// A token for each `interval`, of which `burst` can be saved up.
#[derive(Clone, Copy, Debug)]
pub(super) struct Limit {
    pub(super) interval: Duration,
    pub(super) burst: u32,
}

/// A token bucket, kept as the time when it will be full again.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Bucket(Moment);

impl Bucket {
    /// The bucket after one token is taken, if it has one.
    pub(super) fn take(self, limit: Limit, now: Moment) -> Option<Self> {
        let full_at = self.0.max(now).plus(limit.interval);
        (full_at.since(now) <= limit.interval.saturating_mul(limit.burst)).then_some(Self(full_at))
    }
}

pub(super) struct Account {
    pub(super) key: AccountKey,
    pub(super) packets: Bucket,
    pub(super) pulls: Bucket,
    pub(super) missed: Missed,
}

/// Where one account's packets are kept.
#[derive(Clone, Copy)]
pub(super) struct Queues {
    pub(super) mail: Queue,
    /// There is none if the store would confuse it with another account's mail. Only a search for
    /// such a key makes that happen, and replies then go with the mail.
    pub(super) replies: Option<Queue>,
}

impl Queues {
    pub(super) fn both(self) -> impl Iterator<Item = Queue> {
        self.replies.into_iter().chain([self.mail])
    }
}

/// The accounts by their aliases in one epoch.
#[derive(Default)]
struct Aliases {
    accounts: HashMap<SenderId, SenderId>,
    /// How many of [`Registry::added`] have been entered.
    entered: usize,
}

#[derive(Default)]
pub(super) struct Registry {
    accounts: HashMap<SenderId, Account>,
    /// Every account in the order of its adding, even if it has since been removed.
    added: Vec<SenderId>,
    aliases: BTreeMap<Epoch, Aliases>,
    owners: HashMap<MailboxId, SenderId>,
    reply_owners: HashMap<MailboxId, SenderId>,
    /// What is yet to be added to the totals in the store.
    usage: HashMap<SenderId, Usage>,
}

impl Registry {
    pub(super) fn add(&mut self, key: AccountKey, missed: Missed) {
        let id = key.sender();
        let full = Bucket::default();
        self.accounts.entry(id).or_insert_with(|| {
            self.added.push(id);
            Account { key, packets: full, pulls: full, missed }
        });
        self.owners.insert(key.mailbox(), id);
        self.reply_owners.insert(key.reply_mailbox(), id);
    }

    pub(super) fn remove(&mut self, key: &AccountKey) {
        self.accounts.remove(&key.sender());
        self.owners.remove(&key.mailbox());
        self.reply_owners.remove(&key.reply_mailbox());
    }

    pub(super) fn account(&mut self, id: SenderId) -> Option<&mut Account> {
        self.accounts.get_mut(&id)
    }

    /// The account that goes by `alias` in `epoch`.
    pub(super) fn resolve(&self, epoch: Epoch, alias: SenderId) -> Option<SenderId> {
        self.aliases.get(&epoch)?.accounts.get(&alias).copied()
    }

    /// Works out some more aliases for the `live` epochs, and forgets those of other epochs.
    /// Returns whether more is to be done.
    pub(super) fn follow(&mut self, live: impl Iterator<Item = Epoch> + Clone) -> bool {
        self.aliases.retain(|&epoch, _| live.clone().any(|other| other == epoch));
        let mut is_behind = false;
        for epoch in live {
            let aliases = self.aliases.entry(epoch).or_default();
            let waiting = &self.added[aliases.entered..];
            // All at once, since growing a large table would hold answers up.
            aliases.accounts.reserve(waiting.len());
            for id in waiting.iter().take(ALIASES_AT_ONCE) {
                let alias = self.accounts.get(id).map(|account| account.key.alias(epoch));
                aliases.accounts.extend(alias.map(|alias| (alias, *id)));
                aliases.entered += 1;
            }
            is_behind |= aliases.entered < self.added.len();
        }
        is_behind
    }

    /// Where a packet for `mailbox` is kept. Only replies can reach a reply queue.
    pub(super) fn queue_for(&self, mailbox: &MailboxId, content: Content) -> Option<Queue> {
        let replies = self.reply_owners.get(mailbox).filter(|_| content == Content::Reply);
        match replies {
            Some(&owner) => self.queues_of(owner).both().next(),
            None => self.owners.get(mailbox).copied().map(Queue::mail),
        }
    }

    pub(super) fn queues_of(&self, owner: SenderId) -> Queues {
        let is_unambiguous = |queue: &Queue| !self.accounts.contains_key(&queue.number());
        Queues {
            mail: Queue::mail(owner),
            replies: Some(Queue::replies(owner)).filter(is_unambiguous),
        }
    }

    /// The account that a queue with this number belongs to.
    pub(super) fn owner_of(&self, number: SenderId) -> Option<SenderId> {
        let candidates = [number, Queue::replies(number).number()];
        candidates.into_iter().find(|owner| self.accounts.contains_key(owner))
    }

    /// Adds to the user's totals, and to what its client is told that it has missed.
    pub(super) fn charge(&mut self, user: SenderId, used: Usage) {
        if let Some(account) = self.accounts.get_mut(&user) {
            account.missed.add(used.over_quota, used.expired);
        }
        self.hold_usage(user, used);
    }

    /// Keeps usage until it can be stored.
    pub(super) fn hold_usage(&mut self, user: SenderId, used: Usage) {
        let total = self.usage.entry(user).or_default();
        total.sent += used.sent;
        total.received += used.received;
        total.rate_limited += used.rate_limited;
        total.over_quota += used.over_quota;
        total.expired += used.expired;
    }

    pub(super) fn take_usage(&mut self) -> Vec<(SenderId, Usage)> {
        self.usage.drain().collect()
    }

    pub(super) fn len(&self) -> u64 {
        self.accounts.len() as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_gives_its_burst_and_then_its_rate() {
        let limit = Limit { interval: Duration::from_secs(1), burst: 5 };
        let mut bucket = Bucket::default();
        let mut tokens_at = |seconds| {
            let now = Moment::default().plus(Duration::from_secs_f64(seconds));
            (0..100).filter(|_| bucket.take(limit, now).map(|left| bucket = left).is_some()).count()
        };
        assert_eq!([0.0, 0.5, 1.0, 4.0, 1000.0].map(&mut tokens_at), [5, 0, 1, 3, 5]);
    }
}
