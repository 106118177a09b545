//! The folder in which a member keeps the signed documents that it has fetched.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::Result;
use loopmix_base::disk::files;
use loopmix_protocol::{DocumentId, Epoch, Topology};

const FOLDER: &str = "topology";

/// A member's documents on disk. Whoever reads one must verify it.
#[derive(Clone, Debug)]
pub struct Cache(PathBuf);

/// One file of a [`Cache`].
#[derive(Debug)]
pub struct CachedDocument {
    /// What its name says that it is.
    pub id: DocumentId,
    /// Where it lies, for messages.
    pub path: PathBuf,
    /// Its bytes.
    pub content: Result<Vec<u8>>,
}

impl Cache {
    /// The cache of the member whose state is in `state_dir`.
    pub fn in_state_dir(state_dir: &Path) -> Self {
        Self(state_dir.join(FOLDER))
    }

    /// Makes the folder if need be, and reads all that is in it.
    pub fn load(&self) -> Result<Vec<CachedDocument>> {
        files::private_dir(&self.0)?;
        let load =
            |(id, path)| Some(CachedDocument { id, path, content: self.read(id).transpose()? });
        Ok(files::documents_in(&self.0).filter_map(load).collect())
    }

    /// One document, if it is there.
    pub fn read(&self, id: DocumentId) -> Result<Option<Vec<u8>>> {
        read_document(&self.0, id)
    }

    /// Keeps `document`. A failure costs only a fetch after the next restart, and so is only logged.
    pub fn store(&self, id: DocumentId, document: &[u8]) {
        if let Err(cause) = files::replace(&self.0.join(id.file_name()), document) {
            log::warn!("{cause:#}; after a restart the document must be fetched again");
        }
    }

    /// Deletes the documents of the epochs before `oldest`.
    pub fn remove_before(&self, oldest: Epoch) {
        for (_, path) in files::by_epoch(&self.0).iter().filter(|(epoch, _)| *epoch < oldest) {
            let _ = std::fs::remove_file(path);
        }
    }
}

/// One document in `folder`, if it is there. One byte past the limit is read, so that the parser can
/// call a document oversized.
pub fn read_document(folder: &Path, id: DocumentId) -> Result<Option<Vec<u8>>> {
    match files::read_at_most(&folder.join(id.file_name()), Topology::MAX_BYTES + 1) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        read => Ok(Some(read?)),
    }
}
