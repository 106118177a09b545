//! The cache of verified topology documents, and the thread that polls mirrors for them, with back-
//! off.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use loopmix_clock::WallClock;
use loopmix_disk::files;
use loopmix_protocol::{Descriptor, Epoch, Topology};
use loopmix_threads::{Backoff, Pause, Waker, lock};

use crate::Network;
use crate::layer_sizes::LayerSizes;
use crate::mirror::Mirror;

/// How often to ask, and how long at most to back off, while the current document is missing.
const EAGER: Duration = Duration::from_millis(250);
const EAGER_BACKOFF: Duration = Duration::from_secs(2);

const FOLDER: &str = "topology";

/// Documents by epoch.
pub type Documents = BTreeMap<Epoch, Arc<Topology>>;

#[derive(Debug, Default)]
struct HeldDocuments {
    documents: Documents,
    layer_sizes: LayerSizes,
    problem: Option<String>,
}

impl HeldDocuments {
    fn insert(&mut self, topology: Topology) {
        let epoch = topology.epoch();
        self.layer_sizes.record(&topology);
        self.documents.insert(epoch, topology.into());
        if let Some(warning) = self.layer_sizes.warning(epoch) {
            log::warn!("in epoch {epoch}, {warning}");
        }
    }
}

/// Keeps the documents of the coming epochs at hand. A document, once held, is never replaced.
#[derive(Debug)]
pub struct Directory {
    held_documents: Arc<Mutex<HeldDocuments>>,
    last_resort: Option<Mirror>,
    _waker: Waker,
}

impl Directory {
    /// Reads the documents cached in `state_dir`, and starts fetching the others.
    pub fn start(network: &Network, state_dir: &Path, clock: &WallClock) -> Result<Self> {
        let (pause, waker) = Pause::pair();
        let source = |mirror: &Mirror| Source::new(mirror.clone());
        let fetcher = Fetcher {
            network: network.clone(),
            cache: state_dir.join(FOLDER),
            clock: clock.clone(),
            sources: network.mirrors.iter().map(source).collect(),
            held_documents: Arc::default(),
            pause,
        };
        files::private_dir(&fetcher.cache)?;
        fetcher.load_cache();
        let held_documents = Arc::clone(&fetcher.held_documents);
        loopmix_threads::spawn("directory", move || fetcher.run())?;
        Ok(Self { held_documents, last_resort: network.mirrors.last().cloned(), _waker: waker })
    }

    /// The documents held now.
    pub fn documents(&self) -> Documents {
        lock(&self.held_documents).documents.clone()
    }

    /// The signed documents that are cached in `state_dir`.
    pub fn cache_in(state_dir: &Path) -> Mirror {
        Mirror::Folder(state_dir.join(FOLDER))
    }

    /// Says so if a layer has shrunk sharply, in the `current` epoch or a coming one.
    pub fn shrinkage(&self, current: Epoch) -> Option<String> {
        lock(&self.held_documents).layer_sizes.warning(current)
    }

    /// What is wrong with the mirrors that failed when last asked.
    pub fn problem(&self) -> Option<String> {
        lock(&self.held_documents).problem.clone()
    }

    /// Why there might be no document for the current epoch.
    pub fn why_missing(&self, current: Epoch) -> String {
        let place =
            self.last_resort.as_ref().map(|mirror| mirror.place_of(current)).unwrap_or_default();
        let cause = self
            .problem()
            .unwrap_or_else(|| format!("{place} does not exist; check the authority's status"));
        format!("there is no topology document for it: {cause}")
    }
}

struct Source {
    mirror: Mirror,
    backoff: Backoff,
    failed_at: Instant,
    problem: Option<String>,
}

impl Source {
    fn new(mirror: Mirror) -> Self {
        Self { mirror, backoff: Backoff::default(), failed_at: Instant::now(), problem: None }
    }

    fn failed(&mut self, problem: String) {
        if self.problem.as_ref() != Some(&problem) {
            log::warn!("{problem}");
        }
        self.backoff.fail();
        self.failed_at = Instant::now();
        self.problem = Some(problem);
    }
}

struct Fetcher {
    network: Network,
    cache: PathBuf,
    clock: WallClock,
    sources: Vec<Source>,
    held_documents: Arc<Mutex<HeldDocuments>>,
    pause: Pause,
}

impl Fetcher {
    fn run(mut self) {
        let interval = self.network.epoch.polling_interval();
        let mut last_round: Option<Instant> = None;
        loop {
            let current = self.network.epoch.epoch_at(self.clock.now());
            let eager = !self.holds(current) || (!self.holds(current.plus(1)) && self.is_late());
            if eager || last_round.is_none_or(|last| last.elapsed() >= interval) {
                self.round(current, if eager { EAGER_BACKOFF } else { interval * 4 });
                last_round = Some(Instant::now());
            }
            if !self.pause.sleep(EAGER) {
                return;
            }
        }
    }

    /// Whether the next epoch could begin before the next leisurely round.
    fn is_late(&self) -> bool {
        let length = self.network.epoch;
        let now = self.clock.now();
        length.epoch_at(now + length.polling_interval()) > length.epoch_at(now)
    }

    fn holds(&self, epoch: Epoch) -> bool {
        lock(&self.held_documents).documents.contains_key(&epoch)
    }

    fn round(&mut self, current: Epoch, longest_backoff: Duration) {
        for epoch in current.through(current.plus(Descriptor::EPOCHS_AHEAD)) {
            // Documents are published in order, though the current one may have been skipped.
            if !self.holds(epoch) && !self.fetch(epoch, longest_backoff) && epoch > current {
                break;
            }
        }
        let previous = current.minus(1);
        let in_grace =
            |held: &Arc<Topology>| self.clock.now() < held.parameters().validity(previous).end;
        if lock(&self.held_documents).documents.get(&current).is_none_or(in_grace)
            && !self.holds(previous)
        {
            self.fetch(previous, longest_backoff);
        }
        let problems: Vec<_> = self.sources.iter().filter_map(|s| s.problem.as_deref()).collect();
        lock(&self.held_documents).problem = (!problems.is_empty()).then(|| problems.join("; "));
        self.forget_expired(current);
    }

    fn fetch(&mut self, epoch: Epoch, longest_backoff: Duration) -> bool {
        for source in &mut self.sources {
            if source.failed_at.elapsed() < source.backoff.pause(longest_backoff) {
                continue;
            }
            let place = source.mirror.place_of(epoch);
            let document = match source.mirror.fetch(epoch, &self.network.web) {
                Ok(document) => document,
                Err(cause) => {
                    source.failed(format!("cannot fetch {place}: {cause:#}"));
                    continue;
                }
            };
            match document.as_ref().map(|bytes| check(&self.network, bytes, epoch)).transpose() {
                Err(cause) => source.failed(format!("refused {place}: {cause}")),
                Ok(topology) => {
                    *source = Source::new(source.mirror.clone());
                    if let Some((topology, document)) = topology.zip(document) {
                        self.keep(topology, &document);
                        return true;
                    }
                }
            }
        }
        false
    }

    fn keep(&self, topology: Topology, document: &[u8]) {
        let path = self.cache.join(Topology::file_name(topology.epoch()));
        lock(&self.held_documents).insert(topology);
        // Once the owner is gone, the state directory may be another process's.
        if !self.pause.is_over()
            && let Err(cause) = files::replace(&path, document)
        {
            log::warn!("{cause:#}; after a restart the document must be fetched again");
        }
    }

    /// Expiry waits for a document of the current epoch, which shows that the clock is right.
    fn forget_expired(&self, current: Epoch) {
        let now = self.clock.now();
        let mut held_documents = lock(&self.held_documents);
        if !held_documents.documents.contains_key(&current) {
            return;
        }
        held_documents.documents.retain(|&epoch, held| now < held.parameters().validity(epoch).end);
        let oldest = held_documents.documents.keys().next().copied().unwrap_or(current);
        drop(held_documents);
        for (_, path) in files::by_epoch(&self.cache).iter().filter(|(epoch, _)| *epoch < oldest) {
            let _ = std::fs::remove_file(path);
        }
    }

    fn load_cache(&self) {
        let cache = Mirror::Folder(self.cache.clone());
        for (epoch, _) in files::by_epoch(&self.cache) {
            let read = cache.fetch(epoch, &self.network.web).transpose();
            match read.map(|document| check(&self.network, &document?, epoch)) {
                None => {}
                Some(Ok(topology)) => {
                    lock(&self.held_documents).insert(topology);
                }
                Some(Err(cause)) => {
                    log::warn!("refused {}: {cause}; fetching it again", cache.place_of(epoch));
                }
            }
        }
    }
}

fn check(network: &Network, document: &[u8], epoch: Epoch) -> Result<Topology> {
    let topology = Topology::verify(document, &network.authority_key)?;
    network.check_agrees(topology.parameters()).map_err(anyhow::Error::msg)?;
    let described = topology.epoch();
    ensure!(described == epoch, "it is stale or misplaced: it describes epoch {described}");
    Ok(topology)
}
