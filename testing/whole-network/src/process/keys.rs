//! Performs a control plane's operations on its real key store.

use std::path::PathBuf;
use std::time::Duration;

use loopmix_base::clock::Moment;
use loopmix_base::disk::files;
use loopmix_crypto::SecureRng;
use loopmix_provider::AccountSync;
use loopmix_router::{KeyOperation, KeyOutcome, KeyStore, LastHopEpochs};

use super::Io;

/// What making a filter takes.
const SLOW: Duration = Duration::from_millis(30);

pub(super) struct KeyDriver {
    pub(super) store: KeyStore,
    /// Where the keys of coming epochs are.
    pub(super) folder: PathBuf,
    pub(super) accounts: Option<AccountSync>,
    pub(super) rng: SecureRng,
    pub(super) slow: Option<(Moment, KeyOperation)>,
}

impl KeyDriver {
    /// Returns the outcome, unless that is left for [`poll_outcome`](Self::poll_outcome).
    pub(super) fn start(&mut self, operation: KeyOperation, io: &Io) -> Option<KeyOutcome> {
        if operation.is_slow() {
            self.slow = Some((io.now.moment.plus(SLOW), operation));
            return None;
        }
        Some(self.perform(operation, io))
    }

    pub(super) fn poll_outcome(&mut self, io: &Io) -> Option<KeyOutcome> {
        let (_, operation) = self.slow.take_if(|(done, _)| *done <= io.now.moment)?;
        Some(self.perform(operation, io))
    }

    /// A full disk has no room for a new key or a filter.
    fn perform(&mut self, mut operation: KeyOperation, io: &Io) -> KeyOutcome {
        match (&mut operation, io.machine.disk.check_room()) {
            (KeyOperation::Activate(_), Err(full)) => return operation.fail(full.into()),
            (KeyOperation::Prepare(epochs), Err(_)) => {
                let made = files::by_epoch(&self.folder);
                epochs.retain(|(epoch, _)| made.iter().any(|(other, _)| other == epoch));
            }
            _ => {}
        }
        let last_hop = self.accounts.as_ref().map(|accounts| accounts as &dyn LastHopEpochs);
        operation.perform(&self.store, last_hop, &mut self.rng)
    }
}
