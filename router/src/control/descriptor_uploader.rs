//! Posting this node's descriptor to one authority, on a thread of its own since HTTP blocks.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use loopmix_base::clock::WallClock;
use loopmix_base::threads::{Backoff, Pause, Waker, lock};
use loopmix_directory::{Cache, Network, Request, Response, Url};
use loopmix_protocol::{
    Acceptance, Candidates, Descriptor, DocumentId, Epoch, EpochKeys, Health, Identity, KeyName,
    NodeId, Wanted,
};

/// While a node has no topology, the authority may be waiting for just its descriptor.
const EAGER: Duration = Duration::from_millis(500);

/// News is posted at once, but not this soon after the last post.
const SHORTEST_GAP: Duration = Duration::from_millis(200);

/// What the control thread has to tell.
#[derive(Clone)]
pub(super) struct News {
    pub(super) keys: BTreeMap<Epoch, EpochKeys>,
    pub(super) in_use: Vec<KeyName>,
    pub(super) health: Health,
    /// Whether the current epoch has no document.
    pub(super) is_eager: bool,
}

impl News {
    /// The keys of one more epoch can wait for the next post, as they are far ahead.
    fn is_urgent_after(&self, last: &Self) -> bool {
        let is_new = |(epoch, keys)| match last.keys.get(epoch) {
            Some(old) => old != keys,
            None => last
                .keys
                .last_key_value()
                .is_none_or(|(end, _)| epoch < end || *epoch > end.plus(1)),
        };
        self.health != last.health
            || self.is_eager != last.is_eager
            || self.keys.iter().any(is_new)
            || self.in_use.iter().any(|key| !last.in_use.contains(key))
    }
}

#[derive(Debug, thiserror::Error)]
#[error(
    "this node is not admitted; give the entry that `loopmix identity` prints to whoever runs {0}"
)]
struct NotAdmitted(Url);

/// What has come of the last post.
#[derive(Clone, Default)]
pub(super) struct Outcome {
    /// Why it failed, if it did.
    pub(super) problem: Option<String>,
    /// Whether the cause is that the authority does not admit this node.
    pub(super) awaits_admission: bool,
    /// Why the authority would not list this node.
    pub(super) unfit: Option<String>,
    pub(super) candidates: Option<Arc<Candidates>>,
}

#[derive(Default)]
struct Shared {
    news: Option<News>,
    documents: Vec<DocumentId>,
    outcome: Outcome,
}

/// What is the same for all of a node's uploaders.
#[derive(Clone)]
pub(super) struct Poster {
    pub(super) network: Network,
    /// The documents that the node holds.
    pub(super) cache: Cache,
    pub(super) identity: Identity,
    pub(super) address: SocketAddr,
    pub(super) clock: WallClock,
}

pub(super) struct DescriptorUploader {
    shared: Arc<Mutex<Shared>>,
    waker: Waker,
}

impl DescriptorUploader {
    /// Starts one for each authority that has a URL.
    pub(super) fn start_all(poster: &Poster) -> Result<Vec<Self>> {
        let mut uploaders = Vec::new();
        for authority in &poster.network.authorities {
            let Some(url) = authority.url.clone() else { continue };
            let shared = Arc::<Mutex<Shared>>::default();
            let (pause, waker) = Pause::pair();
            let keys = authority.key.0.clone();
            let upload = Upload { poster: poster.clone(), url, keys, shared: Arc::clone(&shared) };
            loopmix_base::threads::spawn("announcer", move || upload.run(&pause))?;
            uploaders.push(Self { shared, waker });
        }
        Ok(uploaders)
    }

    /// Has `news` posted: at once, if it cannot wait.
    pub(super) fn update(&self, news: &News, documents: &[DocumentId]) {
        let mut shared = lock(&self.shared);
        shared.documents = documents.into();
        let last = shared.news.replace(news.clone());
        if last.is_none_or(|last| news.is_urgent_after(&last)) {
            self.waker.wake();
        }
    }

    pub(super) fn outcome(&self) -> Outcome {
        lock(&self.shared).outcome.clone()
    }
}

struct Upload {
    poster: Poster,
    url: Url,
    /// The authority's.
    keys: Vec<NodeId>,
    shared: Arc<Mutex<Shared>>,
}

impl Upload {
    fn run(self, pause: &Pause) {
        let interval = self.poster.network.epoch.polling_interval();
        let mut backoff = Backoff::default();
        let mut wait = interval;
        let mut last_post: Option<Instant> = None;
        while pause.sleep(wait) {
            std::thread::sleep(
                last_post.map_or(Duration::ZERO, |at| SHORTEST_GAP.saturating_sub(at.elapsed())),
            );
            last_post = Some(Instant::now());
            let Some(news) = lock(&self.shared).news.clone() else { continue };
            let is_eager = news.is_eager;
            let posted = self.post(news);
            wait = match posted {
                _ if is_eager => interval.min(EAGER),
                // The answer is not signed, so it must not be able to silence the node for long.
                Ok(Some(asked)) => asked.min(self.poster.network.epoch.get() + interval),
                _ => interval,
            };
            let outcome = &mut lock(&self.shared).outcome;
            outcome.awaits_admission =
                posted.as_ref().is_err_and(|cause| cause.is::<NotAdmitted>());
            let problem = posted.err().map(|cause| format!("{cause:#}"));
            match &problem {
                None => backoff = Backoff::default(),
                Some(problem) => {
                    if outcome.problem.as_ref() != Some(problem) {
                        log::warn!("{problem}; trying again");
                    }
                    backoff.fail();
                    wait = backoff.pause(wait);
                }
            }
            outcome.problem = problem;
        }
    }

    /// Returns when to post again, if the authority says.
    fn post(&self, news: News) -> Result<Option<Duration>> {
        let Poster { network, identity, address, clock, .. } = &self.poster;
        let authority = *self.keys.first().context("the authority has no key")?;
        let mut descriptor =
            Descriptor::new(authority, clock.now(), network.epoch, *address, news.keys);
        descriptor.other_authority_key = self.keys.get(1).copied();
        descriptor.documents = lock(&self.shared).documents.clone();
        descriptor.in_use = news.in_use;
        descriptor.health = Some(news.health);
        let url = self.url.join("/descriptors");
        let answer = self
            .send(Request::post(url.clone(), descriptor.sign(identity)))
            .and_then(Response::text);
        let acceptance = answer.as_deref().map(Acceptance::parse).unwrap_or_default();
        lock(&self.shared).outcome.unfit = acceptance.unfit;
        // A front end may answer 403 too, so it takes the authority's own words.
        if answer.as_ref().is_err_and(|cause| cause.to_string().contains("is not admitted")) {
            bail!(NotAdmitted(self.url.clone()));
        }
        answer.with_context(|| format!("cannot post to {url}"))?;

        let fetched = acceptance.candidates.map_or(Ok(()), |serial| self.fetch_candidates(serial));
        let handed_back = acceptance.wanted.map_or(Ok(()), |wanted| self.hand_back(wanted));
        fetched.with_context(|| format!("cannot fetch {}{}", self.url, Candidates::PATH))?;
        handed_back.with_context(|| format!("cannot hand documents back to {}", self.url))?;
        Ok(acceptance.next_post)
    }

    fn send(&self, request: Request) -> Result<Response> {
        let network = &self.poster.network;
        network.web.send(&request.within(network.request_timeout()))
    }

    fn fetch_candidates(&self, latest: u64) -> Result<()> {
        let held = lock(&self.shared).outcome.candidates.as_ref().map(|list| list.serial);
        if held >= Some(latest) {
            return Ok(());
        }
        let network = &self.poster.network;
        let url = self.url.join(Candidates::PATH);
        let document = self
            .send(Request::get(url, Candidates::MAX_BYTES + 1))?
            .file()?
            .context("it is not there")?;
        let list = Candidates::verify(&document, &self.keys)?;
        network.check_agrees(&list.parameters).map_err(anyhow::Error::msg)?;
        if held < Some(list.serial) {
            lock(&self.shared).outcome.candidates = Some(list.into());
        }
        Ok(())
    }

    /// Gives the authority the documents that it has lost.
    fn hand_back(&self, Wanted { token, documents }: Wanted) -> Result<()> {
        let cache = &self.poster.cache;
        for id in documents {
            if let Some(document) = cache.read(id)? {
                self.send(Request::post(self.url.join(Wanted::path(token)), document))?.text()?;
            }
        }
        Ok(())
    }
}
