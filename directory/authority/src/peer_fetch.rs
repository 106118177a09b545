//! Getting something from one other authority before a step of the round ends.

use std::collections::VecDeque;
use std::time::Duration;

use anyhow::{Result, anyhow};
use loopmix_base::clock::{Moment, Now};
use loopmix_directory::{Mirror, Request, Url};
use loopmix_protocol::{DocumentId, Quorum, Vote};

use crate::action::{Outbox, RequestId};
use crate::config::Peer;
use crate::schedule::{Rounds, Step};

/// How many times in a step a peer is asked for what it has not published yet.
const ATTEMPTS_PER_STEP: u32 = 10;

/// A relay has a vote of each other authority.
const MAX_MESSAGE_BYTES: usize = Quorum::MAX_AUTHORITIES * Vote::MAX_BYTES;

/// Asks for what a peer publishes in one step, until it has or the step is over.
pub(crate) struct MessageFetch {
    /// The peer's place in the quorum.
    pub(crate) peer: usize,
    /// The message, or why there is none yet.
    pub(crate) outcome: Result<Vec<u8>>,
    url: Url,
    deadline: Moment,
    retry: Duration,
    progress: Progress,
}

#[derive(Clone, Copy, PartialEq)]
enum Progress {
    RestingUntil(Moment),
    /// The last attempt has too little time to be a fair one.
    Asking {
        request: RequestId,
        is_fair: bool,
    },
    Over,
}

impl MessageFetch {
    pub(crate) fn new(
        peer: &Peer,
        rounds: Rounds,
        number: u64,
        step: Step,
        deadline: Moment,
    ) -> Self {
        Self {
            peer: peer.index,
            outcome: Err(anyhow!("this authority itself was late")),
            url: peer.url.join(step.path(number)),
            deadline,
            retry: rounds.step() / ATTEMPTS_PER_STEP,
            progress: Progress::RestingUntil(Moment::default()),
        }
    }

    pub(crate) fn is_over(&self) -> bool {
        self.progress == Progress::Over
    }

    pub(crate) fn timeout(&self) -> Option<Moment> {
        match self.progress {
            Progress::RestingUntil(moment) => Some(moment),
            Progress::Asking { .. } | Progress::Over => None,
        }
    }

    pub(crate) fn advance(&mut self, now: Now, outbox: &mut Outbox) {
        if self.timeout().is_none_or(|timeout| now.moment < timeout) {
            return;
        }
        self.progress = time_left(self.deadline, now).map_or(Progress::Over, |left| {
            let request = Request::get(self.url.clone(), MAX_MESSAGE_BYTES).within(left);
            Progress::Asking { request: outbox.send(request), is_fair: left >= 2 * self.retry }
        });
    }

    pub(crate) fn awaits(&self, id: RequestId) -> bool {
        matches!(self.progress, Progress::Asking { request, .. } if request == id)
    }

    pub(crate) fn handle_file(&mut self, file: Result<Option<Vec<u8>>>, now: Now) {
        let Progress::Asking { is_fair, .. } = self.progress else { return };
        match file {
            Ok(Some(message)) => self.outcome = Ok(message),
            Ok(None) => {
                self.outcome = Err(anyhow!("it takes no part; check its clock and its config"));
            }
            Err(cause) if is_fair => self.outcome = Err(cause),
            Err(_) => {}
        }
        let again = now.moment.plus(self.retry).min(self.deadline);
        self.progress =
            if self.outcome.is_ok() { Progress::Over } else { Progress::RestingUntil(again) };
    }
}

/// Asks a peer for documents, one at a time, until it fails or the step is over.
pub(crate) struct DocumentFetch {
    pub(crate) documents: Vec<Vec<u8>>,
    url: Url,
    wanted: VecDeque<DocumentId>,
    deadline: Moment,
    asking: Option<RequestId>,
}

impl DocumentFetch {
    pub(crate) fn new(peer: &Peer, wanted: VecDeque<DocumentId>, deadline: Moment) -> Self {
        Self { documents: Vec::new(), url: peer.url.clone(), wanted, deadline, asking: None }
    }

    pub(crate) fn is_over(&self) -> bool {
        self.asking.is_none() && self.wanted.is_empty()
    }

    pub(crate) fn advance(&mut self, now: Now, outbox: &mut Outbox) {
        if self.asking.is_some() {
            return;
        }
        match self.wanted.pop_front().zip(time_left(self.deadline, now)) {
            Some((id, left)) => {
                self.asking = Some(outbox.send(Mirror::request(&self.url, id).within(left)));
            }
            None => self.wanted.clear(),
        }
    }

    pub(crate) fn awaits(&self, id: RequestId) -> bool {
        self.asking == Some(id)
    }

    pub(crate) fn handle_file(&mut self, file: Result<Option<Vec<u8>>>) {
        self.asking = None;
        match file {
            Ok(document) => self.documents.extend(document),
            Err(_) => self.wanted.clear(),
        }
    }
}

fn time_left(deadline: Moment, now: Now) -> Option<Duration> {
    Some(deadline.since(now.moment)).filter(|left| !left.is_zero())
}
