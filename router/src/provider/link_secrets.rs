//! A cache of the X25519 link secrets of a provider's users.
//!
//! Key agreement is the one costly thing that a datagram can ask of the frontend. It is done once for
//! each account and epoch, never for a stranger, and within a budget. Active users get their next
//! secret ahead of time, so that they do not all ask at once when the epoch changes.

use std::collections::{BTreeMap, HashMap, hash_map};
use std::time::Duration;

use loopmix_clock::Moment;
use loopmix_crypto::LinkSecret;
use loopmix_protocol::Epoch;
use loopmix_protocol::link::SenderId;
use loopmix_protocol::user::AccountKey;

use super::account_registry::{Bucket, Limit};
use crate::dataplane::drop_reason::DropReason;
use crate::dataplane::snapshot::{LiveEpoch, Snapshot};

/// 4,000 a second, which leaves the frontend most of its time.
const BUDGET: Limit = Limit { interval: Duration::from_micros(250), burst: 1000 };

/// Few enough that no answer is held up by much.
const AHEAD_AT_ONCE: usize = 4;

pub(super) struct Known {
    pub(super) secret: LinkSecret,
    key: AccountKey,
    /// Whether a datagram has proved authentic under it.
    pub(super) in_use: bool,
    /// Whether one of them was in version 1 of the link formats.
    pub(super) on_first_version: bool,
}

#[derive(Default)]
pub(super) struct Secrets {
    /// The boxes keep a growing table from leaving copies behind.
    by_epoch: BTreeMap<Epoch, HashMap<SenderId, Box<Known>>>,
    budget: Bucket,
    /// Who is still to get a secret for the newest epoch.
    ahead: Vec<AccountKey>,
}

impl Secrets {
    pub(super) fn get(
        &mut self,
        epoch: &LiveEpoch,
        user: SenderId,
        key: AccountKey,
        now: Moment,
    ) -> Result<&mut Known, DropReason> {
        match self.by_epoch.entry(epoch.topology.epoch()).or_default().entry(user) {
            hash_map::Entry::Occupied(known) => Ok(known.into_mut()),
            hash_map::Entry::Vacant(place) => {
                self.budget = self.budget.take(BUDGET, now).ok_or(DropReason::KeyWorkLimited)?;
                Ok(place.insert(agree(epoch, key).ok_or(DropReason::BadSeal)?))
            }
        }
    }

    /// Forgets epochs that are over, and works a little ahead. Returns whether more is to be done.
    pub(super) fn follow(&mut self, snapshot: &Snapshot) -> bool {
        self.by_epoch.retain(|&epoch, _| snapshot.epoch(epoch).is_some());
        let Some(newest) = snapshot.epochs.last() else { return false };
        if !self.by_epoch.contains_key(&newest.topology.epoch()) {
            let known = self.by_epoch.values().flat_map(HashMap::values);
            self.ahead = known.filter(|known| known.in_use).map(|known| known.key).collect();
        }
        let secrets = self.by_epoch.entry(newest.topology.epoch()).or_default();
        for key in self.ahead.drain(self.ahead.len().saturating_sub(AHEAD_AT_ONCE)..) {
            if let hash_map::Entry::Vacant(place) = secrets.entry(key.sender()) {
                agree(newest, key).map(|known| place.insert(known));
            }
        }
        !self.ahead.is_empty()
    }
}

fn agree(epoch: &LiveEpoch, key: AccountKey) -> Option<Box<Known>> {
    Some(
        Known {
            secret: LinkSecret::agree(&epoch.secrets.link, &key.0).ok()?,
            key,
            in_use: false,
            on_first_version: false,
        }
        .into(),
    )
}

#[cfg(test)]
mod tests {
    use loopmix_crypto::PublicKey;

    use super::*;
    use crate::dataplane::test_network::{EPOCH, Net};

    const USERS: u32 = 2500;

    #[test]
    fn active_users_all_get_through_in_the_first_instant_of_an_epoch() {
        let key = |number: u32| {
            AccountKey(PublicKey::from_bytes(std::array::from_fn(|at| {
                (number + 2).to_be_bytes()[at % 4]
            })))
        };
        let mut secrets = Secrets::default();
        let mut snapshot = Snapshot::default();
        snapshot.epochs.push(Net::new(EPOCH).live(0, 1));
        let mut now = Moment::default();
        for number in 0..USERS + 1100 {
            now = now.plus(BUDGET.interval);
            secrets
                .get(&snapshot.epochs[0], key(number).sender(), key(number), now)
                .unwrap()
                .in_use = number < USERS;
        }
        snapshot.epochs.push(Net::new(EPOCH.plus(1)).live(0, 1));
        while secrets.follow(&snapshot) {}

        let mut served = |users: std::ops::Range<u32>| {
            users
                .filter(|&number| {
                    secrets.get(&snapshot.epochs[1], key(number).sender(), key(number), now).is_ok()
                })
                .count()
        };
        assert_eq!([served(0..USERS), served(USERS..USERS + 1100)], [USERS as usize, 999]);
    }
}
