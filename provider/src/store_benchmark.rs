//! A provider's store, without the provider. This serves `loopmix bench mailbox`, and is not a
//! stable API.

use std::time::SystemTime;

use anyhow::Result;
use loopmix_crypto::SecureRng;
use loopmix_protocol::link::SenderId;
use loopmix_protocol::user::Content;

use super::accounts::Accounts;
use super::registry::Registry;
use crate::store::{Arrival, Batch, Location, Queue, Store, StoredPacket, Want};

/// The most deliveries that a provider puts in one transaction.
pub const DELIVERY_BATCH: usize = super::store_writer::MOST_ROWS;

/// The most pulls that it looks up together.
const PULL_BATCH: usize = super::store_reader::MOST_LOOKUPS;

/// What a running provider has of its store.
pub struct Mailboxes {
    writer: Box<dyn Store>,
    reader: Box<dyn Store>,
    registry: Registry,
    batches: i64,
}

impl Mailboxes {
    /// Does what a provider does when it starts.
    pub fn open(location: &Location) -> Result<Self> {
        let mut rng = SecureRng::new();
        let mut registry = Registry::new(Accounts::new(&mut rng).into(), rng);
        let mut writer = location.open()?;
        let reader = location.open()?;
        registry.add_all(&Registry::read(&mut *writer)?)?;
        registry.set_stored(writer.queue_sizes()?);
        Ok(Self { writer, reader, registry, batches: 0 })
    }

    /// How many accounts it has loaded.
    pub fn accounts(&self) -> u64 {
        self.registry.registered()
    }

    /// Commits each payload to its user's mailbox, and says how many were stored.
    pub fn deliver(&mut self, mail: impl Iterator<Item = (SenderId, Vec<u8>)>) -> Result<usize> {
        let mail = mail.map(|(user, payload)| {
            (
                Queue::Mail(user),
                StoredPacket { content: Content::Mail, identifier: [0; 16], payload },
            )
        });
        self.batches += 1;
        let batch = Batch { token: self.batches, mail: mail.collect(), usage: Vec::new() };
        self.writer.commit(&batch, Arrival::at(SystemTime::now())).map(|_| batch.mail.len())
    }

    /// Fetches up to `count` payloads for each of `users`, and deletes them.
    pub fn pull(&mut self, users: &[SenderId], count: usize) -> Result<Vec<(SenderId, Vec<u8>)>> {
        let mut confirmed = Vec::new();
        let mut payloads = Vec::new();
        for users in users.chunks(PULL_BATCH) {
            let wants = Vec::from_iter(users.iter().map(|&user| Want {
                queue: Queue::Mail(user),
                count,
                skip: Vec::new(),
            }));
            for (&user, packets) in users.iter().zip(self.reader.oldest(&Vec::from_iter(&wants))?) {
                confirmed.extend(packets.iter().map(|(serial, _)| (Queue::Mail(user), *serial)));
                payloads.extend(packets.into_iter().map(|(_, packet)| (user, packet.payload)));
            }
        }
        self.writer.delete(&confirmed).map(|_| payloads)
    }
}

/// Dropping it removes a provider's rows from a shared database.
pub struct Cleanup(Location);

impl Cleanup {
    /// For the provider whose store is at `location`.
    pub fn of(location: Location) -> Self {
        Self(location)
    }
}

impl Drop for Cleanup {
    fn drop(&mut self) {
        if let Err(cause) = self.0.purge() {
            log::error!("the benchmark's rows are still in the database: {cause:#}");
        }
    }
}
