//! What the authority keeps on disk: its documents, and the last epoch that it has signed.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use loopmix_base::disk::{files, key_file, text};
use loopmix_directory::{Cache, CachedDocument};
use loopmix_protocol::{DocumentId, Epoch, Identity, Revision, Topology};

use crate::skipped::Skipped;

const SKIPPED_FILE: &str = "skipped-epochs";
/// Version 2 has the epoch twice, since a damaged digit would make another valid one.
const MARK_KIND: &str = "loopmix-last-signed";

/// Something that must outlast a crash.
#[derive(Clone, Copy, Debug)]
pub enum Record<'a> {
    /// A signed document.
    Document(DocumentId, &'a [u8]),
    /// The last document of its revision that this authority may have signed.
    Mark(DocumentId),
    /// The file of the epochs below the marks that it has not signed.
    Skipped(&'a [u8]),
}

/// Where an authority writes. It shows a signature to nobody until the write has returned.
pub trait Storage: Send {
    /// Makes `record` durable, in place of any earlier one.
    fn write(&mut self, record: Record) -> Result<()>;

    /// Whether the document has a file. A write that fails late leaves one.
    fn has_document(&self, id: DocumentId) -> bool;

    /// Deletes the documents of the epochs before `oldest`.
    fn remove_before(&mut self, oldest: Epoch);
}

/// What an authority finds when it starts.
pub struct Stored {
    pub(crate) identity: Identity,
    pub(crate) marks: Vec<DocumentId>,
    pub(crate) skipped: Skipped,
    pub(crate) documents: Vec<CachedDocument>,
}

/// The [`Storage`] in an authority's `state_dir`.
#[derive(Debug)]
pub struct StateFolder(PathBuf);

impl StateFolder {
    /// Reads all that is in `state_dir`.
    pub fn open(state_dir: &Path) -> Result<(Self, Stored)> {
        let folder = Self(state_dir.into());
        let identity = key_file::read_identity(state_dir)?;
        files::private_dir(&folder.documents())?;
        let mut marks = Vec::new();
        for revision in Revision::ALL {
            let path = folder.mark(revision);
            if path.exists() {
                marks.push(revision.of(read_mark(&path)?));
            }
        }
        let read = |(id, path): (DocumentId, PathBuf)| {
            let content = files::read_at_most(&path, Topology::MAX_BYTES + 1).map_err(Into::into);
            CachedDocument { id, path, content }
        };
        let documents = files::documents_in(&folder.documents()).map(read).collect();
        let skipped = read_skipped(&state_dir.join(SKIPPED_FILE));
        Ok((folder, Stored { identity, marks, skipped, documents }))
    }

    fn documents(&self) -> PathBuf {
        self.0.join("topology")
    }

    fn document(&self, id: DocumentId) -> PathBuf {
        self.documents().join(id.file_name())
    }

    fn mark(&self, revision: Revision) -> PathBuf {
        self.0.join(match revision {
            Revision::Early => "last-signed",
            Revision::Revised => "last-revised",
        })
    }
}

impl Storage for StateFolder {
    fn write(&mut self, record: Record) -> Result<()> {
        match record {
            Record::Document(id, file) => files::replace(&self.document(id), file),
            Record::Skipped(file) => files::replace(&self.0.join(SKIPPED_FILE), file),
            Record::Mark(last) => {
                let text = format!("{MARK_KIND} 2\n{0}\n{0}\n", last.epoch);
                files::replace(&self.mark(last.revision), text.as_bytes())
            }
        }
    }

    fn has_document(&self, id: DocumentId) -> bool {
        self.document(id).exists()
    }

    fn remove_before(&mut self, oldest: Epoch) {
        Cache::in_state_dir(&self.0).remove_before(oldest);
    }
}

fn read_mark(path: &Path) -> Result<Epoch> {
    let bytes = files::read_at_most(path, 100).map_err(files::explain("read", path))?;
    let text = text::decode(&bytes).unwrap_or_default();
    let epoch = match Vec::from_iter(text.split_whitespace())[..] {
        [MARK_KIND, "1", epoch] => epoch.parse().ok(),
        [MARK_KIND, "2", epoch, again] if epoch == again => epoch.parse().ok(),
        _ => None,
    };
    epoch.map(Epoch).with_context(|| {
        format!("{} is damaged; delete it, if the documents beside it are intact", path.display())
    })
}

/// Without the file, all below the marks counts as signed, which is safe.
fn read_skipped(path: &Path) -> Skipped {
    if !path.exists() {
        return Skipped::default();
    }
    let read = text::read(path, Skipped::MAX_BYTES).and_then(|text| Skipped::parse(&text));
    read.unwrap_or_else(|cause| {
        log::warn!("doing without {}, which is damaged: {cause:#}", path.display());
        Skipped::default()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_of_a_mark_opens() {
        let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/v1-last-signed");
        assert_eq!(read_mark(Path::new(fixture)).unwrap(), Epoch(1_500_003));
    }

    #[test]
    fn version_2_of_a_mark_opens_and_no_flipped_bit_changes_its_epoch() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("last-signed");
        let mark = Record::Mark(Revision::Early.of(Epoch(1_500_003)));
        StateFolder(dir.path().into()).write(mark).unwrap();
        let fixture = include_bytes!("../tests/fixtures/v2-last-signed");
        assert_eq!(std::fs::read(&path).unwrap(), fixture);
        assert_eq!(read_mark(&path).unwrap(), Epoch(1_500_003));
        for bit in 0..8 * fixture.len() {
            let mut damaged = *fixture;
            damaged[bit / 8] ^= 1 << (bit % 8);
            std::fs::write(&path, damaged).unwrap();
            match read_mark(&path) {
                Ok(epoch) => assert_eq!(epoch, Epoch(1_500_003)),
                Err(error) => assert!(error.to_string().contains("last-signed is damaged; delete")),
            }
        }
    }
}
