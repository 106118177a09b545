//! One round of voting, as one authority sees it. There is no I/O and no clock.
//!
//! It is the broadcast of Dolev and Strong (1983) for one liar. Each authority publishes its vote,
//! and then relays the votes that it got first-hand. Whatever a liar tells one honest authority thus
//! reaches all of them, and two different votes of one authority cancel each other. So the honest
//! ones count the same ballots.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use loopmix_protocol::{Ballot, DocumentId, Quorum, Topology, Vote, split_bundle};

use crate::tally::{NoTopology, tally};

pub(crate) struct Round {
    number: u64,
    quorum: Quorum,
    /// The size limit of a vote. A liar could pad its own until relaying it took too long.
    limit: usize,
    /// By each authority's place in the quorum. `None` stands for two votes that differ.
    votes: BTreeMap<usize, Option<Vote>>,
    /// The signed votes that came first-hand.
    first_hand: Vec<Vec<u8>>,
}

impl Round {
    /// Starts with the `vote` of the authority whose place in the `quorum` is `us`.
    pub(crate) fn new(quorum: Quorum, us: usize, vote: Vote, limit: usize) -> Self {
        Self {
            number: vote.round,
            quorum,
            limit,
            votes: [(us, Some(vote))].into(),
            first_hand: Vec::new(),
        }
    }

    /// Takes what `peer` has published as its vote. That is empty if it lacks no document.
    pub(crate) fn take_vote(&mut self, peer: usize, document: &[u8]) -> Result<()> {
        if !document.is_empty() {
            self.take(document, |origin| origin == peer)?;
            self.first_hand.push(document.into());
        }
        Ok(())
    }

    /// What this authority publishes in the second step.
    pub(crate) fn relay(&self) -> Vec<u8> {
        self.first_hand.concat()
    }

    /// Takes what `peer` relays. Its own vote may not be there, for nobody could pass that on now.
    pub(crate) fn take_relay(&mut self, peer: usize, bundle: &[u8]) -> Result<()> {
        for document in split_bundle(bundle).take(self.quorum.size()) {
            if !self.first_hand.iter().any(|known| known == document) {
                self.take(document, |origin| origin != peer)?;
            }
        }
        Ok(())
    }

    fn take(&mut self, document: &[u8], is_expected: impl Fn(usize) -> bool) -> Result<()> {
        ensure!(document.len() <= self.limit, "its vote is too large for the nodes in this config");
        let origin_of = |key: &_| self.quorum.index_of(key).filter(|&origin| is_expected(origin));
        let (key, vote) = Vote::verify(document, |key| origin_of(key).is_some())?;
        let origin = origin_of(&key).context("it is another authority's")?;
        ensure!(vote.round == self.number, "it is for another round");
        // Anyone can spell a first line differently, so it is the content that must differ.
        let known = self.votes.entry(origin).or_insert_with(|| Some(vote.clone()));
        known.take_if(|known| *known != vote);
        Ok(())
    }

    /// Whether `peer` is known to have signed two votes in this round.
    pub(crate) fn has_equivocated(&self, peer: usize) -> bool {
        self.votes.get(&peer).is_some_and(Option::is_none)
    }

    /// Whether `peer` lacks the document too.
    pub(crate) fn has_ballot(&self, peer: usize, id: DocumentId) -> bool {
        self.votes.get(&peer).is_some_and(|vote| ballot_in(vote, id).is_some())
    }

    /// The topology to sign, or `None` while too few authorities are ready.
    pub(crate) fn outcome(&self, id: DocumentId) -> Result<Option<Topology>, NoTopology> {
        let ballots = Vec::from_iter(self.votes.values().filter_map(|vote| ballot_in(vote, id)));
        if ballots.iter().filter(|ballot| ballot.is_ready).count() < self.quorum.threshold() {
            return Ok(None);
        }
        tally(&ballots, &self.quorum).map(|tally| Some(tally.topology))
    }

    /// How many authorities have a ballot for the document.
    pub(crate) fn turnout(&self, id: DocumentId) -> usize {
        self.votes.values().filter_map(|vote| ballot_in(vote, id)).count()
    }
}

fn ballot_in(vote: &Option<Vote>, id: DocumentId) -> Option<&Ballot> {
    vote.as_ref()?.ballots.iter().find(|ballot| ballot.document == id)
}
