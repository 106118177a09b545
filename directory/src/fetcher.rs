//! The thread that polls mirrors for documents, with back-off, and keeps them on disk.

use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use loopmix_clock::WallClock;
use loopmix_disk::files;
use loopmix_protocol::{
    Descriptor, DocumentError, DocumentId, Epoch, Revision, SignedTopology, Topology,
};
use loopmix_threads::{Backoff, Pause, lock};

use crate::Network;
use crate::held::Held;
use crate::mirror::Mirror;

/// How often to ask, and how long at most to back off, while the current document is missing.
const EAGER: Duration = Duration::from_millis(250);
const EAGER_BACKOFF: Duration = Duration::from_secs(2);

/// How many times to ask for a revised document between its signing and its epoch.
const REVISION_POLLS: u32 = 8;

/// With this many epochs in hand, asking for one more once in an epoch is enough.
const AMPLE: u32 = 3;

/// What the fetcher leaves for the [`Directory`](crate::Directory).
#[derive(Debug, Default)]
pub(crate) struct Shared {
    pub(crate) held: Held,
    pub(crate) problem: Option<String>,
}

/// A mirror, as a source of one revision. One that fails for revised documents may still have the
/// early ones.
struct Source {
    mirror: Mirror,
    revision: Revision,
    backoff: Backoff,
    failed_at: Instant,
    problem: Option<String>,
}

impl Source {
    fn new(mirror: &Mirror, revision: Revision) -> Self {
        Self {
            mirror: mirror.clone(),
            revision,
            backoff: Backoff::default(),
            failed_at: Instant::now(),
            problem: None,
        }
    }

    fn failed(&mut self, problem: String) {
        if self.problem.as_ref() != Some(&problem) {
            log::warn!("{problem}");
        }
        self.backoff.fail();
        self.failed_at = Instant::now();
        self.problem = Some(problem);
    }

    fn fetch(
        &mut self,
        id: DocumentId,
        current: Epoch,
        network: &Network,
    ) -> Option<(Topology, Vec<u8>)> {
        let place = self.mirror.place_of(id);
        let fetched = match self.mirror.fetch_beside(id, Revision::Early.of(current), &network.web)
        {
            Err(cause) => Err(format!("cannot fetch {place}: {cause:#}")),
            Ok(None) => Ok(None),
            Ok(Some(document)) => check(network, &document, id)
                .map(|topology| Some((topology, document)))
                .map_err(|cause| format!("refused {place}: {cause}")),
        };
        if fetched.is_ok() {
            *self = Self::new(&self.mirror, self.revision);
        }
        fetched.map_err(|problem| self.failed(problem)).ok()?
    }
}

pub(crate) struct Fetcher {
    network: Network,
    cache: PathBuf,
    clock: WallClock,
    sources: Vec<Source>,
    shared: Arc<Mutex<Shared>>,
    pause: Pause,
    /// The last epoch in which it has asked for more than an ample supply.
    topped_up: Option<Epoch>,
}

impl Fetcher {
    pub(crate) fn open(
        network: &Network,
        cache: PathBuf,
        clock: &WallClock,
        shared: Arc<Mutex<Shared>>,
        pause: Pause,
    ) -> Result<Self> {
        files::private_dir(&cache)?;
        let both = |mirror| Revision::ALL.map(|revision| Source::new(mirror, revision));
        let sources = network.mirrors.iter().flat_map(both).collect();
        let fetcher = Self {
            network: network.clone(),
            cache,
            clock: clock.clone(),
            sources,
            shared,
            pause,
            topped_up: None,
        };
        fetcher.load_cache();
        Ok(fetcher)
    }

    pub(crate) fn run(mut self) {
        let interval = self.network.epoch.polling_interval();
        let revision_interval = self.network.epoch.revision_lead() / REVISION_POLLS;
        let mut next_round = Instant::now();
        let mut next_revision_poll = Instant::now();
        let mut last_content = Instant::now();
        let mut next_eager_round = Instant::now();
        loop {
            let current = self.current();
            let is_eager = self.is_in_need(current);
            if !is_eager {
                last_content = Instant::now();
            }
            let longest_backoff = if is_eager { EAGER_BACKOFF } else { interval * 4 };
            if let Some(id) = self.due_revision().filter(|_| Instant::now() >= next_revision_poll) {
                self.fetch(id, longest_backoff);
                next_revision_poll = Instant::now() + revision_interval;
            }
            if (is_eager && Instant::now() >= next_eager_round) || Instant::now() >= next_round {
                self.round(current, longest_backoff);
                // What has been missing for long is unlikely to come in the next moment.
                next_eager_round = Instant::now() + EAGER_BACKOFF.min(last_content.elapsed() / 20);
                next_round = Instant::now() + interval;
            }
            self.tidy_up();
            if !self.pause.sleep(EAGER) {
                return;
            }
        }
    }

    fn current(&self) -> Epoch {
        self.network.epoch.epoch_at(self.clock.now())
    }

    /// Whether an epoch has no document, and has begun or could before the next leisurely round.
    fn is_in_need(&self, current: Epoch) -> bool {
        let length = self.network.epoch;
        let soon = length.epoch_at(self.clock.now() + length.polling_interval());
        let documents = &lock(&self.shared).held.documents;
        [current, soon].iter().any(|epoch| !documents.contains_key(epoch))
    }

    /// The revised document that the authorities may be signing now.
    fn due_revision(&self) -> Option<DocumentId> {
        let length = self.network.epoch;
        let now = self.clock.now();
        let epoch = length.epoch_at(now + length.revision_lead());
        (now < length.start_of(epoch) + length.revision_lead())
            .then_some(Revision::Revised.of(epoch))
    }

    fn round(&mut self, current: Epoch, longest_backoff: Duration) {
        self.fetch_epoch(current, longest_backoff);
        for epoch in current.plus(1).through(current.plus(Descriptor::EPOCHS_AHEAD)) {
            if epoch == current.plus(AMPLE + 1) && self.topped_up.replace(current) == Some(current)
            {
                break;
            }
            // Early documents are published in order.
            if !self.fetch(Revision::Early.of(epoch), longest_backoff) {
                break;
            }
        }
        let previous = current.minus(1);
        let in_grace =
            |held: &Arc<Topology>| self.clock.now() < held.parameters().validity(previous).end;
        if lock(&self.shared).held.documents.get(&current).is_some_and(in_grace) {
            self.fetch_epoch(previous, longest_backoff);
        }
    }

    fn fetch_epoch(&mut self, epoch: Epoch, longest_backoff: Duration) {
        // The revised one first, so that no path is drawn from a document that it supersedes.
        self.fetch(Revision::Revised.of(epoch), longest_backoff);
        self.fetch(Revision::Early.of(epoch), longest_backoff);
    }

    /// Returns whether the document is held now. Any source may be withholding it, so all are asked.
    fn fetch(&mut self, id: DocumentId, longest_backoff: Duration) -> bool {
        if lock(&self.shared).held.revisions.contains_key(&id) {
            return true;
        }
        let current = self.current();
        let may_ask = |source: &&mut Source| {
            source.revision == id.revision
                && source.failed_at.elapsed() >= source.backoff.pause(longest_backoff)
        };
        let mut sources = Vec::from_iter(self.sources.iter_mut().filter(may_ask));
        sources.sort_by_key(|source| source.problem.is_some());
        let found = sources.into_iter().find_map(|source| source.fetch(id, current, &self.network));
        found.map(|(topology, document)| self.keep(topology, &document)).is_some()
    }

    fn keep(&self, topology: Topology, document: &[u8]) {
        let path = self.cache.join(topology.id().file_name());
        lock(&self.shared).held.insert(topology, self.current());
        // Once the owner is gone, the state directory may be another process's.
        if !self.pause.is_over()
            && let Err(cause) = files::replace(&path, document)
        {
            log::warn!("{cause:#}; after a restart the document must be fetched again");
        }
    }

    /// Reports the sources' problems, and forgets expired documents.
    fn tidy_up(&mut self) {
        let mut shared = lock(&self.shared);
        // A source of revised documents is not asked again while another has them.
        let is_revised = shared.held.revisions.contains_key(&Revision::Revised.of(self.current()));
        let problems = self.sources.chunks(Revision::ALL.len()).filter_map(|of_one_mirror| {
            let mut matter =
                of_one_mirror.iter().filter(|s| s.revision == Revision::Early || !is_revised);
            matter.find_map(|source| source.problem.as_deref())
        });
        let problems = Vec::from_iter(problems);
        shared.problem = (!problems.is_empty()).then(|| problems.join("; "));
        let before = shared.held.documents.keys().next().copied();
        let oldest = shared.held.advance(self.current(), self.clock.now());
        drop(shared);
        if oldest > before {
            let files = files::by_epoch(&self.cache);
            for (_, path) in files.iter().filter(|(epoch, _)| Some(*epoch) < oldest) {
                let _ = std::fs::remove_file(path);
            }
        }
    }

    fn load_cache(&self) {
        let cache = Mirror::Folder(self.cache.clone());
        for (id, _) in files::documents_in(&self.cache) {
            let read = cache.fetch(id, &self.network.web).transpose();
            match read.map(|document| check(&self.network, &document?, id)) {
                None => {}
                Some(Ok(topology)) => lock(&self.shared).held.insert(topology, self.current()),
                Some(Err(cause)) if cause.is::<NotTrusted>() => log::info!(
                    "{} lacks the signatures that the config asks for; fetching it again",
                    cache.place_of(id)
                ),
                Some(Err(cause)) => {
                    log::warn!("refused {}: {cause}; fetching it again", cache.place_of(id));
                }
            }
        }
    }
}

/// A document that is whole, but not signed by the keys in the config.
#[derive(Debug, thiserror::Error)]
#[error("{0}; if an authority has a new key, put that under [network] and restart")]
struct NotTrusted(DocumentError);

fn check(network: &Network, document: &[u8], id: DocumentId) -> Result<Topology> {
    let explain = |error| match error {
        DocumentError::UnknownSigner(_) | DocumentError::TooFewSigners { .. } => {
            anyhow!(NotTrusted(error))
        }
        _ => anyhow!(error),
    };
    let signed = SignedTopology::verify(document, &network.quorum).map_err(explain)?;
    let topology = signed.into_topology();
    network.check_agrees(topology.parameters()).map_err(anyhow::Error::msg)?;
    let described = topology.id();
    ensure!(described == id, "it is stale or misplaced: it describes epoch {described}");
    Ok(topology)
}
