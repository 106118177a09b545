//! Which documents this authority may have signed: all up to a mark, for each revision.
//!
//! If its nodes share a wrong clock with it, it signs a far epoch, and the mark would then bar it
//! until that has come. So it also records the epochs that a mark has jumped over.

use std::collections::BTreeMap;

use anyhow::Result;
use loopmix_protocol::{DocumentId, Epoch, Revision};

use crate::skipped::Skipped;
use crate::storage::{Record, Storage};

#[derive(Clone, Default)]
pub(crate) struct Marks {
    last: BTreeMap<Revision, Epoch>,
    skipped: Skipped,
    skipped_on_disk: Skipped,
    /// Whether the mark is further ahead than the clock explains. Only then is `skipped` trusted,
    /// since an authority that was restored from a copy also jumps over what it has forgotten.
    is_ahead: bool,
}

impl Marks {
    /// From what is on disk: the `signed` documents and marks, and the record of what was `skipped`.
    pub(crate) fn new(signed: impl Iterator<Item = DocumentId>, skipped: Skipped) -> Self {
        let mut marks = Self { skipped_on_disk: skipped.clone(), skipped, ..Self::default() };
        signed.for_each(|id| marks.cover(id));
        marks
    }

    /// Whether `id` may have been signed.
    pub(crate) fn covers(&self, id: DocumentId) -> bool {
        self.last.get(&id.revision).is_some_and(|last| id.epoch <= *last)
            && !(self.is_ahead && self.skipped.contains(id))
    }

    /// Takes the `furthest` epoch that is to be signed by the clock. One more is put down to skew.
    pub(crate) fn set_horizon(&mut self, furthest: Epoch) {
        self.is_ahead = self.last.values().any(|&last| last > furthest.plus(1));
    }

    /// The highest mark, if that is beyond the horizon.
    pub(crate) fn ahead(&self) -> Option<Epoch> {
        self.last.values().max().copied().filter(|_| self.is_ahead)
    }

    /// Notes a signature in memory.
    pub(crate) fn note(&mut self, id: DocumentId) {
        let next = self.last.get(&id.revision).map_or(Epoch(0), |last| last.plus(1));
        if id.epoch >= next {
            self.skipped.add(id.revision, next.0..id.epoch.0);
        }
        self.cover(id);
    }

    /// Notes a signature in `storage`, and then in memory.
    pub(crate) fn record(&mut self, id: DocumentId, storage: &mut dyn Storage) -> Result<()> {
        let mut noted = self.clone();
        noted.note(id);
        if noted.skipped != noted.skipped_on_disk {
            storage.write(Record::Skipped(noted.skipped.write().as_bytes()))?;
            self.skipped_on_disk = noted.skipped.clone();
            noted.skipped_on_disk = noted.skipped.clone();
        }
        storage.write(Record::Mark(id.revision.of(noted.last[&id.revision])))?;
        *self = noted;
        Ok(())
    }

    fn cover(&mut self, id: DocumentId) {
        let last = self.last.entry(id.revision).or_insert(id.epoch);
        *last = id.epoch.max(*last);
        self.skipped.remove(id);
    }
}
