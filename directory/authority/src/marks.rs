//! The last epoch that this authority has signed, for each revision.

use std::collections::BTreeMap;

use anyhow::Result;
use loopmix_protocol::{DocumentId, Epoch, Revision};

use crate::storage::{Record, Storage};

#[derive(Default)]
pub(crate) struct Marks(BTreeMap<Revision, Epoch>);

impl Marks {
    /// Whether `id` may have been signed.
    pub(crate) fn covers(&self, id: DocumentId) -> bool {
        self.0.get(&id.revision).is_some_and(|last| id.epoch <= *last)
    }

    /// Raises the mark in memory.
    pub(crate) fn note(&mut self, id: DocumentId) {
        self.0.insert(id.revision, self.raised_to(id));
    }

    /// Raises the mark in `storage`, and then in memory.
    pub(crate) fn record(&mut self, id: DocumentId, storage: &mut dyn Storage) -> Result<()> {
        storage.write(Record::Mark(id.revision.of(self.raised_to(id))))?;
        self.note(id);
        Ok(())
    }

    fn raised_to(&self, id: DocumentId) -> Epoch {
        self.0.get(&id.revision).map_or(id.epoch, |last| id.epoch.max(*last))
    }
}
