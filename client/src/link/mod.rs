//! The link to the provider, on three threads.
//!
//! One builds datagrams slightly ahead of time, one only sends them when they are due, and one
//! receives and writes to disk. So a datagram's content cannot affect when it is sent.

mod composer;
pub(crate) mod diagnosis;
pub(crate) mod dispatch;
mod maintenance;
mod network_time;
mod packet_writer;
pub(crate) mod ready_queue;
pub(crate) mod receiver;
mod schedule;
pub(crate) mod sender;
pub(crate) mod socket;
#[cfg(test)]
mod tests;

use loopmix_crypto::{LinkKey, LinkSecret};
use loopmix_protocol::user::{self, Direction};
use loopmix_protocol::{Epoch, EpochKeys, Topology};

use crate::keys::Keys;

/// One direction's key, derived again only when the epoch or the provider's keys change.
struct EpochKey {
    direction: Direction,
    current: Option<((Epoch, EpochKeys), LinkKey)>,
}

impl EpochKey {
    fn new(direction: Direction) -> Self {
        Self { direction, current: None }
    }

    fn get(&mut self, keys: &Keys, topology: &Topology) -> Option<&LinkKey> {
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
