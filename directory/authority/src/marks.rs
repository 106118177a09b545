//! The last epoch that this authority has signed, for each revision, in a file of its own.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use loopmix_base::disk::{files, text};
use loopmix_protocol::{DocumentId, Epoch, Revision};

const FIRST_LINE: &str = "loopmix-last-signed 1";

pub(crate) struct Marks {
    state_dir: PathBuf,
    last: BTreeMap<Revision, Epoch>,
}

impl Marks {
    pub(crate) fn open(state_dir: &Path) -> Result<Self> {
        let mut marks = Self { state_dir: state_dir.into(), last: BTreeMap::new() };
        for revision in Revision::ALL {
            let path = marks.path(revision);
            if path.exists() {
                marks.note(revision.of(read(&path)?));
            }
        }
        Ok(marks)
    }

    /// Whether `id` may have been signed.
    pub(crate) fn covers(&self, id: DocumentId) -> bool {
        self.last.get(&id.revision).is_some_and(|last| id.epoch <= *last)
    }

    /// Raises the mark in memory.
    pub(crate) fn note(&mut self, id: DocumentId) {
        let last = self.last.entry(id.revision).or_insert(id.epoch);
        *last = id.epoch.max(*last);
    }

    /// Raises the mark on disk, and then in memory.
    pub(crate) fn record(&mut self, id: DocumentId) -> Result<()> {
        let last = self.last.get(&id.revision).map_or(id.epoch, |last| id.epoch.max(*last));
        files::replace(&self.path(id.revision), format!("{FIRST_LINE}\n{last}\n").as_bytes())?;
        self.note(id);
        Ok(())
    }

    fn path(&self, revision: Revision) -> PathBuf {
        self.state_dir.join(match revision {
            Revision::Early => "last-signed",
            Revision::Revised => "last-revised",
        })
    }
}

fn read(path: &Path) -> Result<Epoch> {
    let text = text::read(path, 100)?;
    let epoch = text.strip_prefix(FIRST_LINE).and_then(|rest| rest.trim().parse().ok());
    epoch.map(Epoch).with_context(|| {
        format!("{} is damaged; delete it, if the documents beside it are intact", path.display())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_opens() {
        let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/v1-last-signed");
        assert_eq!(read(Path::new(fixture)).unwrap(), Epoch(1_500_003));
    }
}
