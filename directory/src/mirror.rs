//! The places that documents come from. None of them is trusted.

use std::io::ErrorKind;
use std::path::PathBuf;

use anyhow::Result;
use loopmix_config::ConfigFile;
use loopmix_disk::files;
use loopmix_protocol::{DocumentId, Topology};
use serde::{Deserialize, Serialize, Serializer};

use crate::url::redact;
use crate::{Forbidden, Url, WebClient};

/// One entry of `mirrors` in a config: a URL or a path.
#[derive(Clone, Deserialize)]
pub struct MirrorEntry(String);

impl Serialize for MirrorEntry {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(&redact(&self.0))
    }
}

impl std::fmt::Debug for MirrorEntry {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&redact(&self.0))
    }
}

/// A place that has copies of the documents.
#[derive(Clone, Debug)]
pub enum Mirror {
    /// On this host.
    Folder(PathBuf),
    /// On a web server.
    Web(Url),
}

impl Mirror {
    /// Reads an `entry` of `config`.
    pub fn parse(entry: &MirrorEntry, config: &ConfigFile) -> Result<Self, &'static str> {
        let text = entry.0.trim();
        match text.split_once("://") {
            None => Ok(Self::Folder(config.resolve(text))),
            Some(("file", path)) => Ok(Self::Folder(config.resolve(path))),
            Some(_) => text.parse().map(Self::Web),
        }
    }

    /// The URL or path of one document.
    pub fn place_of(&self, id: DocumentId) -> String {
        match self {
            Self::Folder(folder) => format!("{}/{}", folder.display(), id.file_name()),
            Self::Web(url) => format!("{url}/{}", id.file_name()),
        }
    }

    /// `None` means that it has no such document. One byte past the limit is read, so that the
    /// parser can call a document oversized.
    pub fn fetch(&self, id: DocumentId, web: &WebClient) -> Result<Option<Vec<u8>>> {
        self.read(id, Topology::MAX_BYTES + 1, web)
    }

    /// The same for a mirror that may be an object store, whose answer for a missing file is 403.
    /// That is a refusal only if it also refuses a document that is `known` to exist.
    pub fn fetch_beside(
        &self,
        id: DocumentId,
        known: DocumentId,
        web: &WebClient,
    ) -> Result<Option<Vec<u8>>> {
        match self.fetch(id, web) {
            Err(cause) if cause.is::<Forbidden>() && id != known => {
                self.read(known, 1, web).map(|_| None)
            }
            fetched => fetched,
        }
    }

    fn read(&self, id: DocumentId, limit: usize, web: &WebClient) -> Result<Option<Vec<u8>>> {
        match self {
            Self::Web(url) => web.get(&url.join(format_args!("/{}", id.file_name())), limit),
            Self::Folder(folder) => {
                match files::read_at_most(&folder.join(id.file_name()), limit) {
                    Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
                    read => Ok(Some(read?)),
                }
            }
        }
    }
}
