//! [`MessageStore`]: turns messages into stored fragments and back, each in one transaction.

mod active;
mod incoming;
mod outgoing;
mod receipts;
mod review;
#[cfg(test)]
mod tests;
mod transfers;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use loopmix_base::database::Database;
use loopmix_crypto::{Geometry, SecureRng};

pub(crate) use self::incoming::{Filed, Piece};
pub(crate) use self::receipts::ReceiptPolicy;
use self::receipts::WantedReceipt;
pub(crate) use self::review::Conditions;
pub(crate) use self::transfers::Event;
use self::transfers::Transfers;
use crate::MessageId;
use crate::keys::Keys;
use crate::store::outbox;

pub(crate) struct MessageStore {
    pub(crate) database: Database,
    /// Messages that were received and not yet confirmed, and when each is to be offered again.
    pub(crate) leases: BTreeMap<MessageId, Instant>,
    pub(crate) transfers: Transfers,
    receipt_policy: ReceiptPolicy,
    wanted_receipts: Vec<WantedReceipt>,
    keys: Arc<Keys>,
    geometry: Geometry,
    rng: SecureRng,
}

impl MessageStore {
    /// Takes up the messages that were being sent when the client last stopped.
    pub(crate) fn new(
        mut database: Database,
        keys: Arc<Keys>,
        geometry: Geometry,
        receipt_policy: ReceiptPolicy,
    ) -> Result<Self> {
        let mut transfers = Transfers::default();
        for message in database.with(|db| outbox::unfinished(db))? {
            transfers.start(message, geometry);
        }
        Ok(Self {
            database,
            leases: BTreeMap::new(),
            transfers,
            receipt_policy,
            wanted_receipts: Vec::new(),
            keys,
            geometry,
            rng: SecureRng::new(),
        })
    }
}
