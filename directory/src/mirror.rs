//! The places that documents come from. None of them is trusted.

use std::path::PathBuf;

use loopmix_base::config::ConfigFile;
use loopmix_protocol::{DocumentId, Topology};
use serde::{Deserialize, Serialize, Serializer};

use crate::url::redact;
use crate::{Request, Url};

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

    /// The request for one document at `url`. One byte past the limit is read, so that the parser
    /// can call a document oversized.
    pub fn request(url: &Url, id: DocumentId) -> Request {
        Request::get(url.join(format_args!("/{}", id.file_name())), Topology::MAX_BYTES + 1)
    }
}
