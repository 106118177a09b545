//! The key that seals the datagrams between a client and its provider.

use loopmix_crypto::{LinkKey, LinkSecret};
use loopmix_protocol::user::{self, Direction};
use loopmix_protocol::{Epoch, EpochKeys, Topology};

use crate::keys::Keys;

/// One direction's key, derived again only when the epoch or the provider's keys change.
pub(super) struct EpochKey {
    direction: Direction,
    current: Option<((Epoch, EpochKeys), LinkKey)>,
}

impl EpochKey {
    pub(super) fn new(direction: Direction) -> Self {
        Self { direction, current: None }
    }

    pub(super) fn get(&mut self, keys: &Keys, topology: &Topology) -> Option<&LinkKey> {
        let epoch = topology.epoch();
        let provider = topology.provider(&keys.address.provider)?;
        if self.current.as_ref().is_none_or(|(known, _)| *known != (epoch, provider.keys)) {
            let secret = LinkSecret::agree(&keys.link, &provider.keys.link).ok()?;
            let key =
                user::link_key(&secret, epoch, &provider.id, keys.account.sender(), self.direction);
            self.current = Some(((epoch, provider.keys), key));
        }
        self.current.as_ref().map(|(_, key)| key)
    }
}
