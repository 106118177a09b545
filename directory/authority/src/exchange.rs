//! One round's talk with the other authorities: their votes, their relays and their signatures.

use std::mem::take;

use anyhow::Result;
use loopmix_base::clock::{Moment, Now};
use loopmix_protocol::DocumentId;

use crate::action::{Outbox, RequestId};
use crate::config::Peer;
use crate::peer_fetch::{DocumentFetch, MessageFetch};
use crate::round::Round;
use crate::schedule::{Rounds, Step};
use crate::state::AuthorityState;
use crate::time::Time;

pub(crate) struct Exchange {
    peers: Vec<Peer>,
    rounds: Rounds,
    number: u64,
    began: Moment,
    start: Time,
    round: Round,
    due: Vec<DocumentId>,
    step: Step,
    /// Each peer's message of this step.
    messages: Vec<MessageFetch>,
    /// The documents that were signed without this authority.
    missed: Vec<DocumentFetch>,
    /// What has gone wrong, by the peer's place in the quorum.
    problems: Vec<(usize, String)>,
}

pub(crate) enum Progress {
    Waiting,
    StepEnded,
    RoundEnded,
}

impl Exchange {
    /// Publishes this authority's vote. `None` means that no document is due.
    pub(crate) fn open(
        state: &mut AuthorityState,
        rounds: Rounds,
        number: u64,
        began: Moment,
        time: Time,
    ) -> Option<Self> {
        let start = Time { wall: rounds.start_of(number), ..time };
        let (round, due) = state.open_round(number, start)?;
        let mut exchange = Self {
            peers: state.peers(),
            rounds,
            number,
            began,
            start,
            round,
            due,
            step: Step::Vote,
            messages: Vec::new(),
            missed: Vec::new(),
            problems: Vec::new(),
        };
        exchange.begin(Step::Vote);
        Some(exchange)
    }

    /// Asks what is to be asked, and ends the step if all its answers are in.
    pub(crate) fn advance(
        &mut self,
        state: &mut AuthorityState,
        now: Now,
        outbox: &mut Outbox,
    ) -> Progress {
        self.messages.iter_mut().for_each(|fetch| fetch.advance(now, outbox));
        self.missed.iter_mut().for_each(|fetch| fetch.advance(now, outbox));
        let is_step_over = self.messages.iter().all(MessageFetch::is_over)
            && self.missed.iter().all(DocumentFetch::is_over);
        if !is_step_over {
            return Progress::Waiting;
        }
        match self.step {
            Step::Vote => self.relay(state),
            Step::Relay => self.sign(state),
            Step::Signatures => {
                self.close(state);
                return Progress::RoundEnded;
            }
        }
        Progress::StepEnded
    }

    pub(crate) fn timeout(&self) -> Option<Moment> {
        self.messages.iter().filter_map(MessageFetch::timeout).min()
    }

    pub(crate) fn handle_file(&mut self, id: RequestId, file: Result<Option<Vec<u8>>>, now: Now) {
        if let Some(fetch) = self.messages.iter_mut().find(|fetch| fetch.awaits(id)) {
            fetch.handle_file(file, now);
        } else if let Some(fetch) = self.missed.iter_mut().find(|fetch| fetch.awaits(id)) {
            fetch.handle_file(file);
        }
    }

    fn begin(&mut self, step: Step) {
        let end = self.rounds.end_of(step, self.began);
        let fetch = |peer| MessageFetch::new(peer, self.rounds, self.number, step, end);
        self.messages = self.peers.iter().map(fetch).collect();
        self.step = step;
    }

    fn relay(&mut self, state: &mut AuthorityState) {
        self.take_messages(|round, peer, vote| round.take_vote(peer, &vote));
        state.post(self.number, Step::Relay, self.round.relay());
        self.begin(Step::Relay);
        // It could otherwise help a liar to a second document for an epoch that it slept through.
        self.missed = self.peers.iter().map(|peer| self.ask_for_documents(peer)).collect();
    }

    /// Asks for the due documents that `peer` does not vote on, and so may have.
    fn ask_for_documents(&self, peer: &Peer) -> DocumentFetch {
        let wanted = self.due.iter().copied().filter(|&id| !self.round.has_ballot(peer.index, id));
        DocumentFetch::new(peer, wanted.collect(), self.rounds.end_of(Step::Relay, self.began))
    }

    fn sign(&mut self, state: &mut AuthorityState) {
        self.take_messages(|round, peer, bundle| round.take_relay(peer, &bundle));
        let missed = Vec::from_iter(self.missed.drain(..).flat_map(|fetch| fetch.documents));
        state.sign_outcomes(&self.round, self.number, self.start.wall, &missed);
        self.begin(Step::Signatures);
    }

    fn close(&mut self, state: &mut AuthorityState) {
        let mut bundles = Vec::new();
        self.take_messages(|_, peer, bundle| {
            bundles.push((peer, bundle));
            Ok(())
        });
        state.close_round(&self.round, &self.due, &bundles, take(&mut self.problems), self.start);
    }

    fn take_messages(&mut self, mut take: impl FnMut(&mut Round, usize, Vec<u8>) -> Result<()>) {
        for MessageFetch { peer, outcome, .. } in self.messages.drain(..) {
            if let Err(cause) = outcome.and_then(|message| take(&mut self.round, peer, message)) {
                self.problems.push((peer, format!("{cause:#}")));
            }
        }
    }
}
