//! [`MessageStore`]: turns messages into stored fragments and back, each in one transaction.

mod active;
mod agenda;
mod calendar;
mod incoming;
mod listing;
mod outgoing;
mod progress;
mod receipts;
mod review;
#[cfg(test)]
mod tests;
mod transfers;

use std::sync::Arc;

use anyhow::Result;
use loopmix_base::clock::Now;
use loopmix_base::database::Database;
use loopmix_crypto::{Geometry, Kernel, SecureRng};
use loopmix_protocol::EpochLength;

use self::calendar::Calendar;
pub(crate) use self::calendar::Date;
pub(crate) use self::incoming::Filed;
use self::receipts::WantedReceipt;
pub(crate) use self::review::Conditions;
use self::transfers::Transfers;
use crate::config::ReceiptPolicy;
use crate::keys::Keys;
use crate::store::outbox;

pub(crate) struct MessageStore {
    pub(crate) database: Database,
    pub(crate) transfers: Transfers,
    pub(crate) calendar: Calendar,
    receipt_policy: ReceiptPolicy,
    wanted_receipts: Vec<WantedReceipt>,
    keys: Arc<Keys>,
    geometry: Geometry,
    kernel: Kernel,
    rng: SecureRng,
}

impl MessageStore {
    /// Takes up the messages that were being sent when the client last stopped.
    pub(crate) fn new(
        mut database: Database,
        keys: Arc<Keys>,
        (geometry, epoch_length): (Geometry, EpochLength),
        receipt_policy: ReceiptPolicy,
        kernel: Kernel,
        rng: SecureRng,
        now: Now,
    ) -> Result<Self> {
        let mut transfers = Transfers::default();
        for message in database.with(|db| outbox::unfinished(db))? {
            transfers.resume(message, geometry, now);
        }
        Ok(Self {
            database,
            transfers,
            calendar: Calendar::new(epoch_length, now),
            receipt_policy,
            wanted_receipts: Vec::new(),
            keys,
            geometry,
            kernel,
            rng,
        })
    }
}
