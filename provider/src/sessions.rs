//! Each account's alias and link keys in one epoch.
//!
//! The keys take an X25519, which is done once for an account and epoch, and never for a stranger. So
//! a forgery in a user's name can only do that user's work for it.

use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use loopmix_crypto::{CompactKey, LinkKey, SecureRng};
use loopmix_protocol::Epoch;
use loopmix_protocol::link::SenderId;
use loopmix_protocol::user::Direction;
use loopmix_router::LiveEpoch;

use super::accounts::{Accounts, Place};
use super::index::Index;
use super::slab::Slab;
use super::sync::{AtomicBool, AtomicU32, AtomicU64, OnceLock};

pub(super) struct Session {
    alias: SenderId,
    /// Whether a worker has taken on the key agreement.
    is_claimed: AtomicBool,
    has_used_first_version: AtomicBool,
    /// By direction.
    keys: OnceLock<[CompactKey; 2]>,
}

impl Session {
    pub(super) fn key(&self, direction: Direction) -> Option<LinkKey> {
        Some(self.keys.get()?[direction as usize].expand())
    }

    pub(super) fn compact_keys(&self) -> Option<&[CompactKey; 2]> {
        self.keys.get()
    }

    pub(super) fn has_keys(&self) -> bool {
        self.keys.get().is_some()
    }

    /// Returns whether the caller is the first, and so must [`set_keys`](Self::set_keys).
    pub(super) fn claim(&self) -> bool {
        !self.is_claimed.load(Relaxed) && !self.is_claimed.swap(true, Relaxed)
    }

    /// Only one thread ever calls this, so it never waits.
    pub(super) fn set_keys(&self, keys: [CompactKey; 2]) {
        let _ = self.keys.set(keys);
    }
}

/// It belongs to a live epoch, and the keys in it are wiped with that.
pub struct Sessions {
    epoch: Epoch,
    /// In the order of the accounts.
    all: Slab<Session>,
    by_alias: Index,
    /// The first place that no worker has yet looked at, to agree keys ahead of their use.
    swept: AtomicU32,
    agreements: AtomicU64,
    first_version_users: AtomicU64,
}

impl Sessions {
    pub(super) fn of(epoch: &LiveEpoch) -> Option<&Self> {
        epoch.last_hop()
    }

    pub(super) fn new(epoch: Epoch, rng: &mut SecureRng) -> Self {
        Self {
            epoch,
            all: Slab::new(),
            by_alias: Index::new(rng),
            swept: 0.into(),
            agreements: 0.into(),
            first_version_users: 0.into(),
        }
    }

    /// Adds the accounts that it lacks. There must be one caller at a time.
    pub(super) fn extend(&self, accounts: &Accounts) {
        let new = self.all.len()..accounts.places();
        self.by_alias.reserve(new.len());
        for account in new.filter_map(|place| accounts.get(Place(place))) {
            let alias = account.key.alias(self.epoch);
            let session = Session {
                alias,
                is_claimed: false.into(),
                has_used_first_version: false.into(),
                keys: OnceLock::new(),
            };
            self.all.push(session).inspect(|&place| self.by_alias.insert(alias.0, place));
        }
    }

    pub(super) fn get(&self, place: Place) -> Option<&Session> {
        self.all.get(place.0)
    }

    pub(super) fn prefetch(&self, alias: SenderId) {
        self.by_alias.prefetch(alias.0);
    }

    pub(super) fn place_of(&self, alias: SenderId) -> Option<Place> {
        self.by_alias
            .find(alias.0, |place| (self.all.get(place)?.alias == alias).then_some(Place(place)))
    }

    pub(super) fn is_swept(&self) -> bool {
        self.swept.load(Relaxed) >= self.all.len()
    }

    /// The next `count` places of the sweep, which no other worker gets.
    pub(super) fn sweep(&self, count: u32) -> Range<u32> {
        let end = |start: u32| self.all.len().min(start + count);
        let start = self.swept.update(Relaxed, Relaxed, end);
        start..end(start)
    }

    /// Call this after setting their keys.
    pub(super) fn count_agreements(&self, count: usize) {
        self.agreements.fetch_add(count as u64, Release);
    }

    pub(super) fn agreements(&self) -> u64 {
        self.agreements.load(Acquire)
    }

    pub(super) fn note_first_version(&self, session: &Session) {
        let flag = &session.has_used_first_version;
        if !flag.load(Relaxed) && !flag.swap(true, Relaxed) {
            self.first_version_users.fetch_add(1, Relaxed);
        }
    }

    /// How many users have used version 1 of the link formats in this epoch.
    pub(super) fn first_version_users(&self) -> u64 {
        self.first_version_users.load(Relaxed)
    }
}
