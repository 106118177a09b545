//! The accounts in memory, each rate-limited by token buckets (the generic cell rate algorithm).

use std::collections::HashMap;
use std::time::Duration;

use loopmix_clock::Moment;
use loopmix_protocol::link::SenderId;
use loopmix_protocol::user::{AccountKey, MailboxId};
use loopmix_store::Usage;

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
}

#[derive(Default)]
pub(super) struct Registry {
    accounts: HashMap<SenderId, Account>,
    owners: HashMap<MailboxId, SenderId>,
    /// What is yet to be added to the totals in the store.
    usage: HashMap<SenderId, Usage>,
}

impl Registry {
    pub(super) fn add(&mut self, key: AccountKey) {
        let id = key.sender();
        let full = Bucket::default();
        self.accounts.entry(id).or_insert(Account { key, packets: full, pulls: full });
        self.owners.insert(key.mailbox(), id);
    }

    pub(super) fn remove(&mut self, key: &AccountKey) {
        self.accounts.remove(&key.sender());
        self.owners.remove(&key.mailbox());
    }

    pub(super) fn account(&mut self, id: SenderId) -> Option<&mut Account> {
        self.accounts.get_mut(&id)
    }

    pub(super) fn owner(&self, mailbox: &MailboxId) -> Option<SenderId> {
        self.owners.get(mailbox).copied()
    }

    pub(super) fn charge(&mut self, user: SenderId, used: Usage) {
        let total = self.usage.entry(user).or_default();
        total.sent += used.sent;
        total.received += used.received;
        total.rate_limited += used.rate_limited;
        total.over_quota += used.over_quota;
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
