//! The cache of verified topology documents, as its owner sees it.

use std::path::Path;
use std::sync::{Arc, Mutex};

use anyhow::Result;
use loopmix_clock::WallClock;
use loopmix_protocol::{Epoch, Revision};
use loopmix_threads::{Pause, Waker, lock};

use crate::fetcher::{Fetcher, Shared};
use crate::held::{Documents, Revisions};
use crate::{Mirror, Network, WebClient};

const FOLDER: &str = "topology";

/// Keeps the documents of the coming epochs at hand. An epoch's revised document supersedes its
/// early one, and nothing else ever takes the place of a document that is held.
#[derive(Debug)]
pub struct Directory {
    shared: Arc<Mutex<Shared>>,
    last_resort: Option<Mirror>,
    web: WebClient,
    clock: WallClock,
    _waker: Waker,
}

impl Directory {
    /// Reads the documents cached in `state_dir`, and starts fetching the others.
    pub fn start(network: &Network, state_dir: &Path, clock: &WallClock) -> Result<Self> {
        let (pause, waker) = Pause::pair();
        let shared = Arc::default();
        let fetcher =
            Fetcher::open(network, state_dir.join(FOLDER), clock, Arc::clone(&shared), pause)?;
        loopmix_threads::spawn("directory", move || fetcher.run())?;
        let last_resort = network.mirrors.last().cloned();
        Ok(Self {
            shared,
            last_resort,
            web: network.web.clone(),
            clock: clock.clone(),
            _waker: waker,
        })
    }

    /// The topology to draw paths from, for each epoch that has one.
    pub fn documents(&self) -> Documents {
        lock(&self.shared).held.documents.clone()
    }

    /// Every document, as it was signed.
    pub fn revisions(&self) -> Revisions {
        lock(&self.shared).held.revisions.clone()
    }

    /// The signed documents that are cached in `state_dir`.
    pub fn cache_in(state_dir: &Path) -> Mirror {
        Mirror::Folder(state_dir.join(FOLDER))
    }

    /// Says so if a layer has shrunk sharply, in the `current` epoch or a coming one.
    pub fn shrinkage(&self, current: Epoch) -> Option<String> {
        lock(&self.shared).held.layer_sizes.warning(current)
    }

    /// What is wrong with the mirrors that failed when last asked.
    pub fn problem(&self) -> Option<String> {
        lock(&self.shared).problem.clone()
    }

    /// Says so if this host's clock is far from that of the last web server that answered.
    pub fn clock_problem(&self) -> Option<String> {
        self.clock.disagreement(self.web.server_time()?, "the directory server's")
    }

    /// Why there might be no document for the current epoch.
    pub fn why_missing(&self, current: Epoch) -> String {
        if let Some(problem) = self.clock_problem() {
            return format!("there is no topology document for it: {problem}");
        }
        let place =
            self.last_resort.as_ref().map(|last| last.place_of(Revision::Early.of(current)));
        let place = place.unwrap_or_default();
        let cause = self.problem().unwrap_or_else(|| {
            format!("{place} does not exist; check that URL, the authority's status, and this host's clock")
        });
        format!("there is no topology document for it: {cause}")
    }
}
