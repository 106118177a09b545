//! One account in memory. Any worker may serve it, so all that changes is atomic.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};

use loopmix_base::clock::Moment;
use loopmix_protocol::link::SenderId;
use loopmix_protocol::user::{AccountKey, MailboxId, Missed};

use super::rate_limit::Bucket;
use super::sync::{AtomicBool, AtomicU32, AtomicU64, table_length};
use crate::store::{Queue, Usage};

/// How many of an account's spooled packets can be fetched from there. Twice a default pull are mail,
/// since what one pull has fetched stays until the next confirms it.
const MAIL_REFERENCES: usize = table_length(24);
const REPLY_REFERENCES: usize = table_length(8);
pub(super) const MOST_REFERENCES: usize = MAIL_REFERENCES;

/// A number of packets that several threads change.
#[derive(Default)]
pub(super) struct Count(AtomicU32);

impl Count {
    pub(super) fn get(&self) -> u32 {
        self.0.load(SeqCst)
    }

    pub(super) fn set(&self, packets: u32) {
        self.0.store(packets, SeqCst);
    }

    pub(super) fn increment(&self) {
        self.0.fetch_add(1, SeqCst);
    }

    pub(super) fn decrement(&self) {
        let _ = self.0.fetch_update(SeqCst, SeqCst, |packets| packets.checked_sub(1));
    }

    fn take(&self) -> i64 {
        // Most accounts are idle, and reading leaves their cache lines shared.
        if self.get() == 0 { 0 } else { self.0.swap(0, SeqCst).into() }
    }
}

/// The slot of the spool in which one of an account's packets is held, or none.
#[derive(Default)]
pub(super) struct Reference(AtomicU32);

impl Reference {
    const NONE: u32 = 0;

    fn to(slot: usize) -> u32 {
        slot as u32 + 1
    }

    pub(super) fn slot(&self) -> Option<usize> {
        self.0.load(Acquire).checked_sub(1).map(|slot| slot as usize)
    }

    /// Makes it refer to `slot` if it is unused, and says whether it was.
    pub(super) fn take_for(&self, slot: usize) -> bool {
        self.0.load(Relaxed) == Self::NONE
            && self.0.compare_exchange(Self::NONE, Self::to(slot), AcqRel, Relaxed).is_ok()
    }

    /// Only whoever has the slot may call this. Says whether it referred to `slot`.
    pub(super) fn release(&self, slot: usize) -> bool {
        let is_it = self.0.load(Relaxed) == Self::to(slot);
        if is_it {
            self.0.store(Self::NONE, Release);
        }
        is_it
    }
}

/// Where the packets of one queue are.
#[derive(Default)]
pub(super) struct Backlog {
    /// Only the store writer changes this.
    pub(super) stored: Count,
    pub(super) spooled: Count,
}

/// What is yet to be added to the totals in the store.
#[derive(Default)]
pub(super) struct Unsaved {
    pub(super) sent: Count,
    pub(super) received: Count,
    pub(super) rate_limited: Count,
    over_quota: Count,
    expired: Count,
}

pub(super) struct Account {
    pub(super) key: AccountKey,
    pub(super) number: SenderId,
    /// For mail, and for replies.
    pub(super) mailboxes: [MailboxId; 2],
    is_registered: AtomicBool,
    /// It has none if the store would confuse that with another account's mail. Only a search for such
    /// a key makes that happen, and replies then go with the mail.
    pub(super) has_reply_queue: AtomicBool,
    pub(super) packets: Bucket,
    pub(super) pulls: Bucket,
    /// Until when it counts as online, in nanoseconds.
    online_until: AtomicU64,
    /// The last epoch in which it sent anything.
    pub(super) last_epoch: AtomicU32,
    /// It rises whenever a packet moves from the spool to the store.
    pub(super) moves: Count,
    pub(super) unsaved: Unsaved,
    mail: Backlog,
    replies: Backlog,
    refused: AtomicU32,
    expired: AtomicU32,
    references: [Reference; MAIL_REFERENCES + REPLY_REFERENCES],
}

impl Account {
    pub(super) fn new(key: AccountKey, missed: Missed) -> Self {
        Self {
            key,
            number: key.sender(),
            mailboxes: [key.mailbox(), key.reply_mailbox()],
            is_registered: false.into(),
            has_reply_queue: true.into(),
            packets: Bucket::default(),
            pulls: Bucket::default(),
            online_until: 0.into(),
            last_epoch: 0.into(),
            moves: Count::default(),
            unsaved: Unsaved::default(),
            mail: Backlog::default(),
            replies: Backlog::default(),
            refused: missed.refused.into(),
            expired: missed.expired.into(),
            references: Default::default(),
        }
    }

    /// Whoever sees that it is also sees its queues as the registry has set them up.
    pub(super) fn is_registered(&self) -> bool {
        self.is_registered.load(Acquire)
    }

    /// Says whether that is a change.
    pub(super) fn set_registered(&self, is_registered: bool) -> bool {
        self.is_registered.swap(is_registered, Release) != is_registered
    }

    pub(super) fn is_online(&self, now: Moment) -> bool {
        now.as_nanos() < self.online_until.load(Relaxed)
    }

    pub(super) fn stay_online_until(&self, time: Moment) {
        self.online_until.store(time.as_nanos(), Relaxed);
    }

    pub(super) fn mail(&self) -> Queue {
        Queue::Mail(self.number)
    }

    pub(super) fn replies(&self) -> Option<Queue> {
        self.has_reply_queue.load(Relaxed).then_some(Queue::Replies(self.number))
    }

    /// Replies first.
    pub(super) fn queues(&self) -> impl Iterator<Item = Queue> + use<> {
        self.replies().into_iter().chain([self.mail()])
    }

    pub(super) fn backlog(&self, queue: Queue) -> &Backlog {
        match queue {
            Queue::Mail(_) => &self.mail,
            Queue::Replies(_) => &self.replies,
        }
    }

    pub(super) fn references(&self, queue: Queue) -> &[Reference] {
        let (mail, replies) = self.references.split_at(MAIL_REFERENCES);
        match queue {
            Queue::Mail(_) => mail,
            Queue::Replies(_) => replies,
        }
    }

    /// What its client is told.
    pub(super) fn missed(&self) -> Missed {
        Missed { refused: self.refused.load(Relaxed), expired: self.expired.load(Relaxed) }
    }

    pub(super) fn count_refusal(&self) {
        self.unsaved.over_quota.increment();
        let _ = self.refused.fetch_update(Relaxed, Relaxed, |total| total.checked_add(1));
    }

    pub(super) fn count_expiry(&self) {
        self.unsaved.expired.increment();
        let _ = self.expired.fetch_update(Relaxed, Relaxed, |total| total.checked_add(1));
    }

    /// What it has used since the last call, if anything.
    pub(super) fn take_usage(&self) -> Option<(SenderId, Usage)> {
        let Unsaved { sent, received, rate_limited, over_quota, expired } = &self.unsaved;
        let [sent, received, rate_limited, over_quota, expired] =
            [sent, received, rate_limited, over_quota, expired].map(Count::take);
        let usage = Usage { sent, received, rate_limited, over_quota, expired };
        (usage != Usage::default()).then_some((self.number, usage))
    }
}
