//! Calls of a [`Store`] as values, so that the logic which needs them does no I/O itself.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::Result;

use super::{
    Arrival, Batch, Expiry, Queue, QueueNumber, Serial, ServerRun, Store, StoredPacket, Want,
};

/// One call of a [`Store`].
pub enum Operation {
    /// [`Store::commit`]. The caller keeps the batch, to try it again.
    Commit(Arc<Batch>, Arrival),
    /// [`Store::delete`].
    Delete(Vec<(Queue, Serial)>),
    /// [`Store::expire`].
    Expire(Expiry),
    /// [`Store::server_run`].
    ServerRun,
    /// [`Store::queue_sizes`].
    QueueSizes,
    /// [`Store::oldest`].
    Oldest(Vec<Want>),
}

/// What an [`Operation`] gives if it succeeds.
pub enum Outcome {
    /// All of the batch is stored. It has the last serial number, if that is known.
    Committed(Option<Serial>),
    /// Which run of its server the store is in.
    ServerRun(ServerRun),
    /// The queue of each packet that was deleted, or that expired.
    Removed(Vec<QueueNumber>),
    /// The packets in each queue that has any.
    QueueSizes(HashMap<QueueNumber, u32>),
    /// A list for each [`Want`].
    Oldest(Vec<Vec<(Serial, StoredPacket)>>),
}

impl Operation {
    /// Makes the call, and waits for the `store`.
    pub fn perform(&self, store: &mut dyn Store) -> Result<Outcome> {
        match self {
            Self::Commit(batch, arrival) => store.commit(batch, *arrival).map(Outcome::Committed),
            Self::Delete(confirmed) => store.delete(confirmed).map(Outcome::Removed),
            Self::Expire(expiry) => store.expire(*expiry).map(Outcome::Removed),
            Self::ServerRun => store.server_run().map(Outcome::ServerRun),
            Self::QueueSizes => store.queue_sizes().map(Outcome::QueueSizes),
            Self::Oldest(wants) => store.oldest(&Vec::from_iter(wants)).map(Outcome::Oldest),
        }
    }
}
