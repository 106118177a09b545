//! Which document to ask for, when, and of which mirror. It does no I/O and reads no clock.

use std::collections::VecDeque;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use loopmix_base::clock::{Moment, Now, SettledClock};
use loopmix_protocol::{Descriptor, DocumentId, Epoch, Revision, Topology};

use crate::search::Searcher;
use crate::source::{NotTrusted, check};
use crate::{CachedDocument, Catalog, FetchTicket, Network, Request, Response};

/// How often to ask, and how long at most to back off, while the current document is missing.
const EAGER: Duration = Duration::from_millis(250);
const EAGER_BACKOFF: Duration = Duration::from_secs(2);

/// How many times to ask for a revised document between its signing and its epoch.
const REVISION_POLLS: u32 = 8;

/// With this many epochs in hand, asking for one more once in an epoch is enough.
const AMPLE: u32 = 3;

/// What a [`Fetcher`] needs done. A request or a read must not wait for any other.
#[derive(Debug)]
pub enum FetchAction {
    /// Send this, and give the outcome to [`Fetcher::handle_response`].
    Request(FetchTicket, Request),
    /// [Read](crate::read_document) from this folder, and give the outcome to [`Fetcher::handle_file`].
    Read(FetchTicket, PathBuf, DocumentId),
    /// [Store](crate::Cache::store) this in the cache.
    Store(DocumentId, Vec<u8>),
    /// [Remove](crate::Cache::remove_before) older epochs from the cache.
    RemoveBefore(Epoch),
}

/// A pass is a list of these, which may add others in front of the rest.
#[derive(Clone, Copy)]
enum Step {
    Fetch(DocumentId),
    EndRevisionPoll,
    BeginRound,
    /// Early documents are published in order, so this one is asked for only after the one before.
    FetchAhead(Epoch),
    FetchPreviousEpoch,
    EndRound,
    EndPass,
}

/// What holds throughout one pass.
struct Pass {
    current: Epoch,
    is_eager: bool,
    steps: VecDeque<Step>,
}

/// Keeps the documents of the coming epochs at hand.
pub struct Fetcher {
    network: Network,
    searcher: Searcher,
    catalog: Arc<Catalog>,
    actions: VecDeque<FetchAction>,
    pass: Pass,
    /// Whether a document has come after its search, so that the round ended without those after it.
    has_late_news: bool,
    clock: SettledClock,
    started: Moment,
    next_pass: Moment,
    next_round: Moment,
    next_eager_round: Moment,
    next_revision_poll: Moment,
    /// When it last had all that it needed.
    last_content: Moment,
    /// The last epoch in which it has asked for more than an ample supply.
    topped_up: Option<Epoch>,
}

impl Fetcher {
    /// Starts with those of the `cached` documents that are genuine.
    pub fn new(network: &Network, cached: Vec<CachedDocument>, now: Now) -> Self {
        let current = network.epoch.epoch_at(now.wall);
        let last_resort = network.mirrors.last().cloned();
        let mut catalog = Catalog { last_resort, ..Catalog::default() };
        for CachedDocument { id, path, content } in cached {
            let path = path.display();
            match content.and_then(|document| check(network, &document, id)) {
                Ok(topology) => catalog.held.insert(topology, current),
                Err(cause) if cause.is::<NotTrusted>() => log::info!(
                    "{path} lacks the signatures that the config asks for; fetching it again"
                ),
                Err(cause) => log::warn!("refused {path}: {cause}; fetching it again"),
            }
        }
        Self {
            network: network.clone(),
            searcher: Searcher::new(network),
            catalog: catalog.into(),
            actions: VecDeque::new(),
            pass: Pass { current, is_eager: false, steps: VecDeque::new() },
            has_late_news: false,
            clock: SettledClock::believing(network.epoch.get(), now),
            started: now.moment,
            next_pass: now.moment,
            next_round: now.moment,
            next_eager_round: now.moment,
            next_revision_poll: now.moment,
            last_content: now.moment,
            topped_up: None,
        }
    }

    /// What it has so far.
    pub fn catalog(&self) -> &Arc<Catalog> {
        &self.catalog
    }

    /// The next thing to do. Call it until there is none, after each input and at each time-out.
    pub fn poll_action(&mut self, now: Now) -> Option<FetchAction> {
        while self.actions.is_empty() {
            self.actions.extend(self.searcher.poll_action(now.moment));
            if self.searcher.is_searching() {
                break;
            }
            match self.pass.steps.pop_front() {
                Some(step) => self.take(step, now),
                None if now.moment >= self.next_pass => self.begin_pass(now),
                None => break,
            }
        }
        self.actions.pop_front()
    }

    /// When to poll again.
    pub fn poll_timeout(&self) -> Moment {
        self.searcher.poll_timeout().unwrap_or(self.next_pass)
    }

    /// Takes the outcome of a [`FetchAction::Request`].
    pub fn handle_response(&mut self, ticket: FetchTicket, response: Result<Response>, now: Now) {
        let times = &mut Arc::make_mut(&mut self.catalog).server_times;
        match response {
            Ok(Response { server_time: Some(time), .. }) => {
                times.insert(ticket.mirror(), (now.moment, time))
            }
            // After this host has slept, an old reading would make its clock seem fast.
            _ => times.remove(&ticket.mirror()),
        };
        self.handle_file(ticket, response.and_then(Response::file), now);
    }

    /// Takes the outcome of a [`FetchAction::Read`].
    pub fn handle_file(&mut self, ticket: FetchTicket, file: Result<Option<Vec<u8>>>, now: Now) {
        let current = self.current(now);
        let is_late = self.searcher.is_late(ticket);
        match self.searcher.handle_file(ticket, file, current, now.moment) {
            ControlFlow::Continue(request) => self.actions.push_back(request),
            ControlFlow::Break(Some((topology, document))) if !self.holds(topology.id()) => {
                self.actions.push_back(FetchAction::Store(topology.id(), document));
                Arc::make_mut(&mut self.catalog).held.insert(topology, current);
                self.has_late_news |= is_late;
            }
            ControlFlow::Break(_) => {}
        }
    }

    fn current(&self, now: Now) -> Epoch {
        self.network.epoch.epoch_at(now.wall)
    }

    fn holds(&self, id: DocumentId) -> bool {
        self.catalog.revisions().contains_key(&id)
    }

    fn begin_pass(&mut self, now: Now) {
        self.pass.current = self.current(now);
        self.pass.is_eager = self.is_in_need(now);
        if !self.pass.is_eager {
            self.last_content = now.moment;
        }
        if let Some(id) = self.due_revision(now).filter(|_| now.moment >= self.next_revision_poll) {
            self.pass.steps.extend([Step::Fetch(id), Step::EndRevisionPoll]);
        }
        self.pass.steps.extend([Step::BeginRound, Step::EndPass]);
    }

    /// Whether an epoch has no document, and has begun or could before the next leisurely round.
    fn is_in_need(&self, now: Now) -> bool {
        let soon = now.plus(self.network.epoch.polling_interval());
        [now, soon].iter().any(|&time| !self.catalog.documents().contains_key(&self.current(time)))
    }

    /// The revised document that the authorities may be signing now.
    fn due_revision(&self, now: Now) -> Option<DocumentId> {
        let length = self.network.epoch;
        let epoch = length.epoch_at(now.wall + length.revision_lead());
        (now.wall < length.start_of(epoch) + length.revision_lead())
            .then_some(Revision::Revised.of(epoch))
    }

    fn take(&mut self, step: Step, now: Now) {
        let length = self.network.epoch;
        let current = self.pass.current;
        match step {
            Step::Fetch(id) => self.begin_search(id, now.moment),
            Step::EndRevisionPoll => {
                self.next_revision_poll = now.moment.plus(length.revision_lead() / REVISION_POLLS);
            }
            Step::BeginRound => {
                let is_urgent = self.pass.is_eager && now.moment >= self.next_eager_round;
                if std::mem::take(&mut self.has_late_news)
                    || is_urgent
                    || now.moment >= self.next_round
                {
                    let ahead = Step::FetchAhead(current.plus(1));
                    self.put_first([ahead, Step::FetchPreviousEpoch, Step::EndRound]);
                    self.fetch_epoch(current);
                }
            }
            Step::FetchAhead(epoch) => self.fetch_ahead(epoch),
            Step::FetchPreviousEpoch => {
                let previous = current.minus(1);
                let in_grace =
                    |held: &Arc<Topology>| now.wall < held.parameters().validity(previous).end;
                if self.catalog.documents().get(&current).is_some_and(in_grace) {
                    self.fetch_epoch(previous);
                }
            }
            Step::EndRound => {
                // What has been missing for long is unlikely to come in the next moment.
                let pause = EAGER_BACKOFF.min(now.moment.since(self.last_content) / 20);
                self.next_eager_round = now.moment.plus(pause);
                self.next_round = now.moment.plus(length.polling_interval());
            }
            Step::EndPass => {
                self.report_problems(now);
                self.forget_expired(now);
                self.next_pass = now.moment.plus(EAGER);
            }
        }
    }

    fn put_first<const N: usize>(&mut self, steps: [Step; N]) {
        steps.into_iter().rev().for_each(|step| self.pass.steps.push_front(step));
    }

    fn fetch_epoch(&mut self, epoch: Epoch) {
        // The revised one first, so that no path is drawn from a document that it supersedes.
        self.put_first([Revision::Revised, Revision::Early].map(|it| Step::Fetch(it.of(epoch))));
    }

    fn fetch_ahead(&mut self, epoch: Epoch) {
        let current = self.pass.current;
        let is_next = epoch == current.plus(1) || self.holds(Revision::Early.of(epoch.minus(1)));
        if !is_next || epoch > current.plus(Descriptor::EPOCHS_AHEAD) {
            return;
        }
        if epoch == current.plus(AMPLE + 1) && self.topped_up.replace(current) == Some(current) {
            return;
        }
        self.put_first([Step::Fetch(Revision::Early.of(epoch)), Step::FetchAhead(epoch.plus(1))]);
    }

    fn begin_search(&mut self, id: DocumentId, now: Moment) {
        if self.holds(id) {
            return;
        }
        let leisurely = self.network.epoch.polling_interval() * 4;
        let longest_backoff = if self.pass.is_eager { EAGER_BACKOFF } else { leisurely };
        self.searcher.begin(id, longest_backoff, now);
    }

    fn report_problems(&mut self, now: Now) {
        // A source of revised documents is not asked again while another has them.
        let is_revised = self.holds(Revision::Revised.of(self.current(now)));
        let problems =
            self.searcher.sources.chunks(Revision::ALL.len()).filter_map(|of_one_mirror| {
                let mut matter =
                    of_one_mirror.iter().filter(|s| s.revision == Revision::Early || !is_revised);
                matter.find_map(|source| source.problem.as_deref())
            });
        let problems = Vec::from_iter(problems);
        let problem = (!problems.is_empty()).then(|| problems.join("; "));
        Arc::make_mut(&mut self.catalog).problem = problem;
    }

    fn forget_expired(&mut self, now: Now) {
        let current = self.current(now);
        // A clock that was wrong at the start has an epoch's time to be put right.
        let is_believed = now.moment.since(self.started) >= self.network.epoch.get()
            || self.catalog.confirms_clock(current, now);
        let surely_past = self.clock.read(now).earliest.filter(|_| is_believed);
        let held = &mut Arc::make_mut(&mut self.catalog).held;
        let before = held.documents.keys().next().copied();
        let oldest = held.advance(current, surely_past).filter(|&oldest| Some(oldest) > before);
        self.actions.extend(oldest.map(FetchAction::RemoveBefore));
    }
}
