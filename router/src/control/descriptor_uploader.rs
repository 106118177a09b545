//! Posting this node's descriptor to the authority, on a thread of its own since HTTP blocks.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Result;
use loopmix_clock::WallClock;
use loopmix_directory::{Documents, Mirror, Network, WebClient};
use loopmix_protocol::{Descriptor, Epoch, EpochKeys, Identity, Wanted};
use loopmix_threads::{Backoff, Pause, Waker, lock};

/// While a node has no topology, the authority may be waiting for just its descriptor.
const EAGER: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Notice {
    keys: BTreeMap<Epoch, EpochKeys>,
    documents: Vec<Epoch>,
    eager: bool,
    problem: Option<String>,
}

pub(super) struct DescriptorUploader {
    notice: Arc<Mutex<Notice>>,
    waker: Waker,
}

impl DescriptorUploader {
    pub(super) fn start(
        authority: &str,
        network: Network,
        cache: Mirror,
        identity: Identity,
        address: SocketAddr,
        clock: WallClock,
    ) -> Result<Self> {
        let notice = Arc::<Mutex<Notice>>::default();
        let (pause, waker) = Pause::pair();
        let shared = Arc::clone(&notice);
        let url = format!("{authority}/descriptors");
        let root = authority.to_owned();
        let interval = network.epoch.polling_interval();
        let start_uploader = move || {
            let mut backoff = Backoff::default();
            let mut wait = interval;
            while pause.sleep(wait) {
                let keys = lock(&shared).keys.clone();
                let authority = network.authority_key;
                let now = clock.now();
                let mut descriptor = Descriptor::new(authority, now, network.epoch, address, keys);
                descriptor.documents = lock(&shared).documents.clone();
                let posted = network.web.post(&url, &descriptor.sign(&identity));
                let posted =
                    posted.and_then(|answer| hand_back(&answer, &root, &cache, &network.web));
                let problem = posted.err().map(|cause| format!("cannot post to {url}: {cause:#}"));
                let mut notice = lock(&shared);
                wait = if notice.eager { interval.min(EAGER) } else { interval };
                match &problem {
                    None => backoff = Backoff::default(),
                    Some(problem) => {
                        if notice.problem.as_ref() != Some(problem) {
                            log::warn!("{problem}; trying again");
                        }
                        backoff.fail();
                        wait = backoff.pause(wait);
                    }
                }
                notice.problem = problem;
            }
        };
        loopmix_threads::spawn("announcer", start_uploader)?;
        Ok(Self { notice, waker })
    }

    /// New keys are posted at once, and so is the lack of a document for the `current` epoch.
    pub(super) fn update(
        &self,
        keys: &BTreeMap<Epoch, EpochKeys>,
        documents: &Documents,
        current: Epoch,
    ) {
        let eager = !documents.contains_key(&current);
        let mut notice = lock(&self.notice);
        notice.documents = documents.keys().copied().collect();
        if notice.keys != *keys || notice.eager != eager {
            notice.keys = keys.clone();
            notice.eager = eager;
            self.waker.wake();
        }
    }

    /// Why the last post failed, if it did.
    pub(super) fn problem(&self) -> Option<String> {
        lock(&self.notice).problem.clone()
    }
}

/// Gives the authority at `root` the documents that its `answer` asks for.
fn hand_back(answer: &str, root: &str, cache: &Mirror, web: &WebClient) -> Result<()> {
    let Some(Wanted { token, epochs }) = Wanted::find(answer) else { return Ok(()) };
    for epoch in epochs {
        if let Some(document) = cache.fetch(epoch, web)? {
            web.post(&format!("{root}{}", Wanted::path(token)), &document)?;
        }
    }
    Ok(())
}
