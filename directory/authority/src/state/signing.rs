//! The authority's own part in a round: its vote, its signatures, and collecting the others'.

use std::time::SystemTime;

use anyhow::{Context, Result, bail};
use loopmix_protocol::{Ballot, DocumentId, Revision, SignedTopology, Vote, split_bundle};

use super::AuthorityState;
use crate::round::Round;
use crate::schedule::{self, Step};
use crate::time::Time;

const SPARE_NODES: usize = 100;

impl AuthorityState {
    /// Signs whatever is ready. For the only authority, a round needs no messages.
    pub(crate) fn sign_alone(&mut self, time: Time) {
        self.watch_clock(time);
        let due = schedule::due(&self.config, &self.archive, time.wall);
        let vote = self.vote(0, &due, time);
        self.sign(&self.round(0, vote), &due);
        self.report(&due, time);
    }

    /// Publishes this authority's vote. `None` means that no document is due.
    ///
    /// `time` has the round's start as its wall time, so that the same is due for every authority.
    pub(crate) fn open_round(
        &mut self,
        number: u64,
        time: Time,
    ) -> Option<(Round, Vec<DocumentId>)> {
        self.messages.retain(|&(round, _), _| round + 1 == number);
        self.watch_clock(time);
        let due = schedule::due(&self.config, &self.archive, time.wall);
        let vote = self.vote(number, &due, time);
        if due.is_empty() {
            Step::ALL.into_iter().for_each(|step| self.post(number, step, Vec::new()));
            self.report(&due, time);
            return None;
        }
        self.post(number, Step::Vote, vote.sign(self.archive.identity()));
        let us = self.archive.quorum().index_of(&self.archive.key())?;
        Some((self.round(us, vote), due))
    }

    /// The limit leaves room for a peer whose config already has more nodes.
    fn round(&self, us: usize, vote: Vote) -> Round {
        let ballots = self.config.epochs_ahead() as usize + 1 + Revision::ALL.len();
        let limit = Vote::size_limit(ballots, self.config.members.len() + SPARE_NODES);
        Round::new(self.archive.quorum().clone(), us, vote, limit)
    }

    pub(crate) fn post(&mut self, round: u64, step: Step, message: Vec<u8>) {
        self.messages.insert((round, step), message.into());
    }

    /// Takes the documents that it had `missed`, signs the others, and publishes its signatures.
    pub(crate) fn sign_outcomes(
        &mut self,
        round: &Round,
        number: u64,
        start: SystemTime,
        missed: &[Vec<u8>],
    ) {
        for document in missed {
            if let Err(cause) = self.take_signatures(document) {
                log::warn!("refused a document of another authority: {cause:#}");
            }
        }
        let due = schedule::due(&self.config, &self.archive, start);
        self.sign(round, &due);
        let signed = Vec::from_iter(due.iter().filter_map(|&id| self.archive.signed(id)));
        self.post(number, Step::Signatures, signed.concat());
    }

    /// Takes each peer's bundle of signatures, and reports on the round.
    pub(crate) fn close_round(
        &mut self,
        round: &Round,
        due: &[DocumentId],
        bundles: &[(usize, Vec<u8>)],
        mut problems: Vec<(usize, String)>,
        time: Time,
    ) {
        let mut gathered = Vec::<SignedTopology>::new();
        for (peer, bundle) in bundles {
            for document in split_bundle(bundle).take(due.len()) {
                match self.read_signatures(document) {
                    Ok(new) if gathered.iter_mut().any(|known| known.merge(&new)) => {}
                    Ok(new) => gathered.push(new),
                    Err(cause) => problems.push((*peer, format!("{cause:#}"))),
                }
            }
        }
        for signed in gathered.into_iter().filter(|signed| due.contains(&signed.topology().id())) {
            if let Err(cause) = self.archive.take(signed) {
                self.round_problem = Some(format!("{cause:#}"));
            }
        }
        self.note_peers(round, problems);
        self.report(due, time);
    }

    fn read_signatures(&self, document: &[u8]) -> Result<SignedTopology> {
        let quorum = self.archive.quorum();
        Ok(SignedTopology::read(document, |key| quorum.index_of(key).is_some())?.1)
    }

    fn take_signatures(&mut self, document: &[u8]) -> Result<()> {
        self.archive.take(self.read_signatures(document)?)
    }

    fn vote(&mut self, round: u64, due: &[DocumentId], time: Time) -> Vote {
        if due.is_empty() {
            return Vote { round, ballots: Vec::new() };
        }
        self.assess(time);
        // A recovered document may be the first to show what the network's constants are.
        let mismatch = self.archive.check_compatible(&self.config.parameters).err();
        self.round_problem = mismatch.map(|cause| cause.to_string());
        let must_wait =
            self.round_problem.is_some() || self.recovery.is_pending(&self.archive, time.now);
        let mut ballots = Vec::new();
        for &id in due {
            let draft = self.knowledge(time).draft(id);
            if let Some(position) = draft.held_back_for.filter(|_| self.round_problem.is_none()) {
                self.round_problem =
                    Some(format!("holding back epoch {id}: {}", self.why_short(position)));
            }
            ballots.push(Ballot { is_ready: draft.ballot.is_ready && !must_wait, ..draft.ballot });
        }
        Vote { round, ballots }
    }

    /// Each revision is signed in order, so one that must wait holds up the later ones.
    fn sign(&mut self, round: &Round, due: &[DocumentId]) {
        for revision in Revision::ALL {
            for &id in due.iter().filter(|id| id.revision == revision) {
                match self.sign_one(round, id).with_context(|| format!("cannot sign epoch {id}")) {
                    Ok(true) => continue,
                    Ok(false) => {}
                    Err(cause) => self.round_problem = Some(format!("{cause:#}")),
                }
                break;
            }
        }
    }

    /// Returns whether it has signed the document, now or before.
    fn sign_one(&mut self, round: &Round, id: DocumentId) -> Result<bool> {
        if !self.archive.may_sign(id) {
            return Ok(true);
        }
        let quorum = self.archive.quorum();
        if round.turnout(id) < quorum.threshold() {
            let (needed, size) = (quorum.threshold(), quorum.size());
            bail!("{} of {size} authorities vote on it, and {needed} must", round.turnout(id));
        }
        let Some(topology) = round.outcome(id)? else { return Ok(false) };
        // A revision that was voted on without its early document may not fit that.
        let early = self.archive.topology(Revision::Early.of(id.epoch));
        if early.is_some_and(|early| early.parameters() != topology.parameters()) {
            return Ok(false);
        }
        self.archive.check_compatible(topology.parameters())?;
        self.archive.sign(topology).map(|()| true)
    }
}
