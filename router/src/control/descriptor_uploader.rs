//! Posting this node's descriptor to one authority, and doing what the answer asks for.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result, anyhow};
use loopmix_base::clock::{Moment, Now};
use loopmix_base::threads::Backoff;
use loopmix_directory::{Network, Request, Response, Url};
use loopmix_protocol::{
    Acceptance, Candidates, Descriptor, DocumentId, Epoch, EpochKeys, Health, Identity, KeyName,
    NodeId, Wanted,
};

/// While a node has no topology, the authority may be waiting for just its descriptor.
const EAGER: Duration = Duration::from_millis(500);

/// News is posted at once, but not this soon after the last post.
const SHORTEST_GAP: Duration = Duration::from_millis(200);

/// What the node has to tell.
#[derive(Clone)]
pub(super) struct News {
    pub(super) keys: BTreeMap<Epoch, EpochKeys>,
    pub(super) in_use: Vec<KeyName>,
    pub(super) documents: Vec<DocumentId>,
    pub(super) health: Health,
    /// Whether the current epoch has no document.
    pub(super) is_eager: bool,
}

impl News {
    /// The keys of one more epoch can wait for the next post, as they are far ahead.
    pub(super) fn is_urgent_after(&self, last: &Self) -> bool {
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
#[derive(Default)]
pub(super) struct Outcome {
    /// Why it failed, if it did.
    pub(super) problem: Option<String>,
    /// Whether the cause is that the authority does not admit this node.
    pub(super) awaits_admission: bool,
    /// Why the authority would not list this node.
    pub(super) unfit: Option<String>,
    pub(super) candidates: Option<Arc<Candidates>>,
}

/// What an uploader needs done. It asks for one thing at a time.
pub(super) enum UploadAction {
    Request(Request),
    /// From the node's cache.
    Read(DocumentId),
}

enum Step {
    Post,
    FetchCandidates,
    /// Reads a document that the authority has lost.
    Read(DocumentId, Url),
    HandBack(Vec<u8>, Url),
}

/// One post, and the steps that follow from its answer.
struct Round {
    /// The first is under way, or is next.
    steps: VecDeque<Step>,
    is_waiting: bool,
    is_eager: bool,
    /// When to post again, if the authority says.
    next_post: Option<Duration>,
    /// The first, if there were several.
    failure: Option<anyhow::Error>,
}

pub(super) struct DescriptorUploader {
    network: Network,
    address: SocketAddr,
    url: Url,
    /// The authority's.
    keys: Vec<NodeId>,
    round: Option<Round>,
    has_urgent_news: bool,
    /// When the next round is due if there is no urgent news, and the soonest that it may begin.
    next_round: Option<Moment>,
    gap_ends: Moment,
    backoff: Backoff,
    outcome: Outcome,
}

impl DescriptorUploader {
    /// One for each authority that has a URL. Other nodes reach this one at `address`.
    pub(super) fn for_each_authority(network: &Network, address: SocketAddr) -> Vec<Self> {
        let reachable = network.authorities.iter().filter_map(|it| Some((it.url.clone()?, it)));
        let uploaders = reachable.map(|(url, authority)| Self {
            network: network.clone(),
            address,
            url,
            keys: authority.key.0.clone(),
            round: None,
            has_urgent_news: false,
            next_round: None,
            gap_ends: Moment::default(),
            backoff: Backoff::default(),
            outcome: Outcome::default(),
        });
        uploaders.collect()
    }

    pub(super) fn outcome(&self) -> &Outcome {
        &self.outcome
    }

    /// Has the next post made as soon as it may be. The first one waits for this.
    pub(super) fn hurry(&mut self) {
        self.has_urgent_news = true;
    }

    /// When the next round begins. There is no such time during one.
    pub(super) fn poll_timeout(&self) -> Option<Moment> {
        let due = if self.has_urgent_news { self.gap_ends } else { self.next_round? };
        self.round.is_none().then_some(due.max(self.gap_ends))
    }

    pub(super) fn poll_action(
        &mut self,
        news: &News,
        identity: &Identity,
        now: Now,
    ) -> Option<UploadAction> {
        if self.poll_timeout().is_some_and(|due| now.moment >= due) {
            self.has_urgent_news = false;
            self.gap_ends = now.moment.plus(SHORTEST_GAP);
            self.round = Some(Round {
                steps: [Step::Post].into(),
                is_waiting: false,
                is_eager: news.is_eager,
                next_post: None,
                failure: None,
            });
        }
        let round = self.round.as_mut().filter(|round| !round.is_waiting)?;
        round.is_waiting = true;
        let request = match round.steps.front_mut()? {
            Step::Post => {
                Request::post(self.post_url(), self.descriptor(news, now)?.sign(identity))
            }
            Step::FetchCandidates => {
                Request::get(self.url.join(Candidates::PATH), Candidates::MAX_BYTES + 1)
            }
            Step::Read(id, _) => return Some(UploadAction::Read(*id)),
            Step::HandBack(document, url) => Request::post(url.clone(), std::mem::take(document)),
        };
        Some(UploadAction::Request(request.within(self.network.request_timeout())))
    }

    /// Takes the outcome of an [`UploadAction::Request`].
    pub(super) fn handle_response(&mut self, response: Result<Response>, now: Now) {
        let Some(mut round) = self.round.take_if(|round| round.is_waiting) else { return };
        let done = match round.steps.pop_front() {
            Some(Step::Post) => {
                self.read_acceptance(response).map(|it| self.plan(&mut round, it, now))
            }
            Some(Step::FetchCandidates) => self
                .read_candidates(response, now)
                .with_context(|| format!("cannot fetch {}{}", self.url, Candidates::PATH)),
            _ => {
                let sent = response.and_then(Response::text).map(drop);
                sent.map_err(|cause| self.stop_handing_back(&mut round, cause))
            }
        };
        self.end_step(round, done, now.moment);
    }

    /// Takes the outcome of an [`UploadAction::Read`].
    pub(super) fn handle_document(&mut self, document: Result<Option<Vec<u8>>>, now: Moment) {
        let Some(mut round) = self.round.take_if(|round| round.is_waiting) else { return };
        let done = match (round.steps.pop_front(), document) {
            (Some(Step::Read(_, url)), Ok(Some(document))) => {
                round.steps.push_front(Step::HandBack(document, url));
                Ok(())
            }
            (_, Ok(_)) => Ok(()),
            (_, Err(cause)) => Err(self.stop_handing_back(&mut round, cause)),
        };
        self.end_step(round, done, now);
    }

    fn post_url(&self) -> Url {
        self.url.join("/descriptors")
    }

    /// A checked config gives every authority a key.
    fn descriptor(&self, news: &News, now: Now) -> Option<Descriptor> {
        let News { keys, in_use, documents, health, .. } = news.clone();
        let mut descriptor =
            Descriptor::new(*self.keys.first()?, now.wall, self.network.epoch, self.address, keys);
        descriptor.other_authority_key = self.keys.get(1).copied();
        descriptor.documents = documents;
        descriptor.in_use = in_use;
        descriptor.health = Some(health);
        Some(descriptor)
    }

    fn read_acceptance(&mut self, response: Result<Response>) -> Result<Acceptance> {
        self.outcome.unfit = None;
        match response.and_then(Response::text) {
            Ok(answer) => Ok(Acceptance::parse(&answer)),
            // A front end may answer 403 too, so it takes the authority's own words.
            Err(cause) if cause.to_string().contains("is not admitted") => {
                Err(anyhow!(NotAdmitted(self.url.clone())))
            }
            Err(cause) => Err(cause.context(format!("cannot post to {}", self.post_url()))),
        }
    }

    fn plan(&mut self, round: &mut Round, acceptance: Acceptance, now: Now) {
        self.outcome.unfit = acceptance.unfit;
        round.next_post = acceptance.next_post;
        if acceptance.candidates.is_some_and(|serial| self.supersedes(serial, now)) {
            round.steps.push_back(Step::FetchCandidates);
        }
        if let Some(Wanted { token, documents }) = acceptance.wanted {
            let url = self.url.join(Wanted::path(token));
            round.steps.extend(documents.into_iter().map(|id| Step::Read(id, url.clone())));
        }
    }

    /// Whether the list with this `serial` is to replace the one that is held. Serials start from
    /// the authority's clock, so one that is in the future must not bar all others until then.
    fn supersedes(&self, serial: u64, now: Now) -> bool {
        self.outcome.candidates.as_ref().is_none_or(|held| {
            let latest = (now.wall + held.parameters.clock_skew).duration_since(UNIX_EPOCH);
            let is_in_future = latest.is_ok_and(|it| u128::from(held.serial) > it.as_millis());
            serial > held.serial || (is_in_future && serial != held.serial)
        })
    }

    fn read_candidates(&mut self, response: Result<Response>, now: Now) -> Result<()> {
        let document = response?.file()?.context("it is not there")?;
        let list = Candidates::verify(&document, &self.keys)?;
        self.network.check_agrees(&list.parameters).map_err(anyhow::Error::msg)?;
        if self.supersedes(list.serial, now) {
            self.outcome.candidates = Some(list.into());
        }
        Ok(())
    }

    fn stop_handing_back(&self, round: &mut Round, cause: anyhow::Error) -> anyhow::Error {
        round.steps.clear();
        cause.context(format!("cannot hand documents back to {}", self.url))
    }

    fn end_step(&mut self, mut round: Round, done: Result<()>, now: Moment) {
        round.is_waiting = false;
        round.failure = round.failure.or(done.err());
        if round.steps.is_empty() {
            self.end_round(round, now);
        } else {
            self.round = Some(round);
        }
    }

    fn end_round(&mut self, Round { is_eager, next_post, failure, .. }: Round, now: Moment) {
        let interval = self.network.epoch.polling_interval();
        let mut wait = match next_post {
            _ if is_eager => interval.min(EAGER),
            // The answer is not signed, so it must not be able to silence the node for long.
            Some(asked) if failure.is_none() => asked.min(self.network.epoch.get() + interval),
            _ => interval,
        };
        let problem = failure.as_ref().map(|cause| format!("{cause:#}"));
        match &problem {
            None => self.backoff = Backoff::default(),
            Some(problem) => {
                if self.outcome.problem.as_ref() != Some(problem) {
                    log::warn!("{problem}; trying again");
                }
                self.backoff.fail();
                wait = self.backoff.pause(wait);
            }
        }
        self.outcome.awaits_admission = failure.is_some_and(|cause| cause.is::<NotAdmitted>());
        self.outcome.problem = problem;
        self.next_round = Some(now.plus(wait));
    }
}
