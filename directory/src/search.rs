//! Asking the mirrors for one document after another, so that a slow one delays no other.
//!
//! Each mirror has a head start on the next. A request that outlasts it stays open, and its answer
//! is still taken.

use std::collections::VecDeque;
use std::ops::ControlFlow;
use std::time::Duration;

use anyhow::Result;
use loopmix_base::clock::Moment;
use loopmix_protocol::{DocumentId, Epoch, Revision, Topology};

use crate::source::Source;
use crate::{FetchAction, Lookup, Mirror, Network, Request};

const HEAD_START: Duration = Duration::from_secs(1);

/// How many requests one source may leave unanswered. Reading a folder has no time-out of its own.
const MOST_OPEN: usize = 4;

/// Tells which of a [`Fetcher`](crate::Fetcher)'s requests an outcome belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FetchTicket {
    source: usize,
    id: DocumentId,
}

impl FetchTicket {
    /// The place in the config of the mirror that was asked.
    pub(crate) fn mirror(self) -> usize {
        mirror_of(self.source)
    }
}

fn mirror_of(source: usize) -> usize {
    source / Revision::ALL.len()
}

/// A request that has no outcome yet.
struct Open {
    ticket: FetchTicket,
    lookup: Lookup,
    /// When its head start ends.
    overdue: Moment,
}

/// The search for one document. Any source may be withholding it, so all are asked in turn.
struct Search {
    id: DocumentId,
    unasked: VecDeque<usize>,
}

pub(crate) struct Searcher {
    network: Network,
    /// Those of one mirror are together.
    pub(crate) sources: Vec<Source>,
    search: Option<Search>,
    open: Vec<Open>,
}

impl Searcher {
    pub(crate) fn new(network: &Network) -> Self {
        let both = |mirror| Revision::ALL.map(|revision| Source::new(mirror, revision));
        let sources = network.mirrors.iter().flat_map(both).collect();
        Self { network: network.clone(), sources, search: None, open: Vec::new() }
    }

    pub(crate) fn is_searching(&self) -> bool {
        self.search.is_some()
    }

    /// Whether the search that made this request has ended.
    pub(crate) fn is_late(&self, ticket: FetchTicket) -> bool {
        self.search.as_ref().is_none_or(|search| search.id != ticket.id)
    }

    pub(crate) fn begin(&mut self, id: DocumentId, longest_backoff: Duration, now: Moment) {
        let may_ask = |&index: &usize| {
            let source = &self.sources[index];
            source.revision == id.revision && source.has_rested(now, longest_backoff)
        };
        let mut sources = Vec::from_iter((0..self.sources.len()).filter(may_ask));
        sources.sort_by_key(|&it| (self.is_slow(it, now), self.sources[it].problem.is_some()));
        self.search = Some(Search { id, unasked: sources.into() });
    }

    /// Until when the search waits for the request that it made last.
    pub(crate) fn poll_timeout(&self) -> Option<Moment> {
        let id = self.search.as_ref()?.id;
        self.open.iter().filter(|open| open.ticket.id == id).map(|open| open.overdue).max()
    }

    /// Asks the next source, unless it still waits for one. With none left, the search ends.
    pub(crate) fn poll_action(&mut self, now: Moment) -> Option<FetchAction> {
        if self.poll_timeout().is_some_and(|overdue| now < overdue) {
            return None;
        }
        let mut search = self.search.take()?;
        let id = search.id;
        let mut sources = std::iter::from_fn(|| search.unasked.pop_front());
        let action = sources.find_map(|source| self.ask(FetchTicket { source, id }, now))?;
        self.search = Some(search);
        Some(action)
    }

    /// Breaks with the document if `file` is that, or continues with a further request.
    pub(crate) fn handle_file(
        &mut self,
        ticket: FetchTicket,
        file: Result<Option<Vec<u8>>>,
        current: Epoch,
        now: Moment,
    ) -> ControlFlow<Option<(Topology, Vec<u8>)>, FetchAction> {
        let Some(place) = self.open.iter().position(|open| open.ticket == ticket) else {
            return ControlFlow::Break(None);
        };
        let source = &mut self.sources[ticket.source];
        let file = match self.open[place].lookup.handle_file(file, &source.mirror, current) {
            ControlFlow::Break(file) => file,
            ControlFlow::Continue(request) => {
                return ControlFlow::Continue(self.send(ticket, request));
            }
        };
        self.open.remove(place);
        let found = source.judge(ticket.id, file, &self.network, now);
        self.search.take_if(|search| search.id == ticket.id && found.is_some());
        ControlFlow::Break(found)
    }

    fn ask(&mut self, ticket: FetchTicket, now: Moment) -> Option<FetchAction> {
        let FetchTicket { source, id } = ticket;
        let open = || self.open.iter().filter(|open| open.ticket.source == source);
        if let Some(oldest) = open().next().filter(|_| open().count() >= MOST_OPEN) {
            let place = self.sources[source].mirror.place_of(oldest.ticket.id);
            self.sources[source].fail(format!("cannot fetch {place}: it does not answer"), now);
            return None;
        }
        if open().any(|open| open.ticket == ticket) {
            return None;
        }
        let overdue = if self.is_slow(source, now) { now } else { now.plus(self.head_start()) };
        self.open.push(Open { ticket, lookup: Lookup::new(id), overdue });
        Some(match &self.sources[source].mirror {
            Mirror::Web(url) => self.send(ticket, Mirror::request(url, id)),
            Mirror::Folder(folder) => FetchAction::Read(ticket, folder.clone(), id),
        })
    }

    fn send(&self, ticket: FetchTicket, request: Request) -> FetchAction {
        FetchAction::Request(ticket, request.within(self.network.request_timeout()))
    }

    /// The only mirror is waited for, since more requests would only add to its load.
    fn head_start(&self) -> Duration {
        let timeout = self.network.request_timeout();
        if self.network.mirrors.len() > 1 { HEAD_START.min(timeout / 4) } else { 2 * timeout }
    }

    /// Whether the mirror of this source has outlasted a head start, and has still not answered.
    fn is_slow(&self, source: usize, now: Moment) -> bool {
        self.open
            .iter()
            .any(|open| open.ticket.mirror() == mirror_of(source) && now >= open.overdue)
    }
}
