//! Agreeing link keys with users, a batch at a time in SIMD lanes.
//!
//! A worker does at most one batch in a turn, so that it goes on forwarding. Users who were active in
//! one epoch get their keys for the next ahead of time, or all would ask at once when it begins.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arrayvec::ArrayVec;
use loopmix_base::clock::Moment;
use loopmix_crypto::{Kernel, LinkSecret};
use loopmix_protocol::Epoch;
use loopmix_protocol::user::{self, Direction};
use loopmix_router::{BATCH, Snapshot};

use crate::accounts::{Accounts, Place};
use crate::sessions::{Session, Sessions};

/// Some seconds of work. A user who finds no room asks again with its next datagram.
const MOST_WANTED: usize = 1 << 17;

/// Working ahead takes one batch in this time, which is about a quarter of a core.
const SWEEP_INTERVAL: Duration = Duration::from_millis(4);

/// The most accounts that one step of the sweep looks at.
const SWEEP_STEP: u32 = 4096;

pub(super) struct KeyAgreement {
    kernel: Kernel,
    wanted: VecDeque<(Epoch, Place)>,
    has_worked: bool,
    next_sweep: Moment,
}

impl KeyAgreement {
    pub(super) fn new(kernel: Kernel) -> Self {
        let wanted = VecDeque::with_capacity(MOST_WANTED);
        Self { kernel, wanted, has_worked: false, next_sweep: Moment::default() }
    }

    /// Has the keys of a session agreed, unless that is being seen to.
    pub(super) fn want(&mut self, epoch: Epoch, place: Place, session: &Session) {
        if self.wanted.len() < MOST_WANTED && session.claim() {
            self.wanted.push_back((epoch, place));
        }
    }

    /// Does this turn's batch now, if that serves all who are waiting.
    pub(super) fn catch_up(&mut self, accounts: &Accounts, snapshot: &Snapshot) {
        if !self.has_worked && self.wanted.len() <= BATCH {
            self.work(accounts, snapshot);
        }
    }

    /// Returns whether this turn has had a batch.
    pub(super) fn end_turn(
        &mut self,
        accounts: &Accounts,
        snapshot: &Snapshot,
        now: Moment,
    ) -> bool {
        if !self.has_worked {
            if self.wanted.is_empty() && now >= self.next_sweep {
                self.sweep(accounts, snapshot, now);
            }
            self.work(accounts, snapshot);
        }
        std::mem::take(&mut self.has_worked)
    }

    pub(super) fn next_turn(&self, snapshot: &Snapshot) -> Option<Moment> {
        unswept(snapshot).map(|_| self.next_sweep)
    }

    fn sweep(&mut self, accounts: &Accounts, snapshot: &Snapshot, now: Moment) {
        let Some((epoch, sessions)) = unswept(snapshot) else { return };
        self.next_sweep = now.plus(SWEEP_INTERVAL);
        for _ in 0..SWEEP_STEP / BATCH as u32 {
            for place in sessions.sweep(BATCH as u32).map(Place) {
                let was_active = accounts
                    .get(place)
                    .is_some_and(|it| it.last_epoch.load(Relaxed) == epoch.minus(1).0);
                if let Some(session) = sessions.get(place).filter(|_| was_active) {
                    self.want(epoch, place, session);
                }
            }
            if self.wanted.len() >= BATCH / 2 {
                break;
            }
        }
    }

    /// Takes a batch from the front of the queue, as far as it is of one epoch.
    fn work(&mut self, accounts: &Accounts, snapshot: &Snapshot) {
        let Some(&(epoch, _)) = self.wanted.front() else { return };
        self.has_worked = true;
        let places = std::iter::from_fn(|| self.wanted.pop_front_if(|(other, _)| *other == epoch));
        let places: ArrayVec<_, BATCH> = places.take(BATCH).collect();
        let Some(live) = snapshot.epoch(epoch) else { return };
        let Some(sessions) = Sessions::of(live) else { return };
        let user = |&(_, place): &_| Some((accounts.get(place)?, sessions.get(place)?));
        let users: ArrayVec<_, BATCH> = places.iter().filter_map(user).collect();
        let theirs: ArrayVec<_, BATCH> = users.iter().map(|(account, _)| account.key.0).collect();
        let mut users = users.into_iter();
        LinkSecret::agree_with_all(self.kernel, &live.secrets.link, &theirs, |secret| {
            if let (Some((account, session)), Ok(secret)) = (users.next(), secret) {
                let key = |direction| {
                    user::compact_link_key(&secret, epoch, &live.us.id, account.number, direction)
                };
                session.set_keys([Direction::Up, Direction::Down].map(key));
            }
        });
        sessions.count_agreements(theirs.len());
    }
}

/// The newest epoch, if its sweep is unfinished.
fn unswept(snapshot: &Snapshot) -> Option<(Epoch, &Sessions)> {
    let newest = snapshot.epochs.last()?;
    Some((newest.topology.epoch(), Sessions::of(newest).filter(|sessions| !sessions.is_swept())?))
}
