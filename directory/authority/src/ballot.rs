//! This authority's own view of a document, and whether it would sign that now.
//!
//! Members of the first release have only the early document. So that one is signed when the
//! authority is sure which nodes are there, or else when it is needed.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use loopmix_base::clock::Moment;
use loopmix_protocol::{
    Ballot, Contact, DocumentId, Fitness, NodeId, Opinion, Parameters, Position, Quorum, Revision,
    Topology,
};

use crate::archive::Archive;
use crate::assessment::{Assessment, Unfit};
use crate::config::{AuthorityConfig, Member};
use crate::descriptor_table::DescriptorTable;
use crate::pace::Pace;
use crate::tally::{NoTopology, tally};
use crate::time::Time;

/// Before an urgent document goes out incomplete, no node has appeared for this long.
const GATHERING: Duration = Duration::from_secs(3);

/// How much longer a network without a document waits for a node to test itself.
const SELF_TEST_LIMIT: Duration = Duration::from_secs(20);

/// One node's passing its test can let its neighbours pass theirs within this time.
const AFTER_RESULT: Duration = Duration::from_secs(1);

/// All that the authority knows.
pub(crate) struct Knowledge<'a> {
    pub(crate) config: &'a AuthorityConfig,
    pub(crate) table: &'a DescriptorTable,
    pub(crate) assessment: &'a Assessment,
    pub(crate) archive: &'a Archive,
    /// When each provider was last seen fit.
    pub(crate) last_fit: &'a HashMap<NodeId, Moment>,
    pub(crate) time: Time,
}

/// A ballot, and the layer for whose sake it is not ready, if there is one.
pub(crate) struct Draft {
    pub(crate) ballot: Ballot,
    pub(crate) held_back_for: Option<Position>,
}

impl Knowledge<'_> {
    pub(crate) fn draft(&self, id: DocumentId) -> Draft {
        let early = self.archive.topology(Revision::Early.of(id.epoch));
        let early = early.filter(|_| id.revision == Revision::Revised);
        // Members of the first release, and reply blocks, rely on the early document's parameters.
        let parameters = early.map_or(&self.config.parameters, Topology::parameters);
        let opine = |member| self.opinion(member, id, parameters, early);
        let nodes = self.config.members.iter().map(opine).collect();
        let mut ballot =
            Ballot { document: id, is_ready: false, parameters: parameters.clone(), nodes };

        let is_urgent = id.revision == Revision::Revised || self.is_urgent(id);
        let is_complete = ballot.nodes.iter().all(|node| node.fitness == Fitness::Fit);
        let is_settled = match early {
            Some(_) => Pace(self.config).has_heard_all(id.epoch, self.time),
            None => self.is_settled(is_urgent) || self.is_overdue(id),
        };
        let held_back_for = match tally(&[&ballot], &Quorum::single(self.archive.key())) {
            Err(NoTopology::EmptyLayer(position)) => Some(position),
            Ok(tally) if !(is_urgent && is_settled) => tally.short_layers.first().copied(),
            _ => None,
        };
        ballot.is_ready = held_back_for.is_none() && (is_complete || is_settled);
        Draft { ballot, held_back_for }
    }

    /// `early` is the document that this one revises.
    fn opinion(
        &self,
        member: &Member,
        id: DocumentId,
        parameters: &Parameters,
        early: Option<&Topology>,
    ) -> Opinion {
        let heard = self.table.get(&member.id);
        let heard = heard.filter(|heard| heard.vouches_for_clock(parameters, self.time));
        let as_early = early.and_then(|early| early.node(&member.id));
        let mut contact = heard.and_then(|heard| heard.contact(id.epoch));
        let mut fitness = match self.assessment.unfit(&member.id) {
            _ if heard.is_some_and(|heard| heard.incompatibility(member, parameters).is_some()) => {
                Fitness::Incompatible
            }
            // It suits the early document's parameters, though not the config's.
            Some(Unfit::Incompatible(_))
                if self.table.present(self.config, &member.id, self.time.now).is_some() =>
            {
                Fitness::Fit
            }
            Some(_) if !self.is_likely_back(member, id) => Fitness::Failing,
            _ => Fitness::Fit,
        };

        let is_old = heard.is_some_and(|heard| heard.descriptor.health.is_none());
        let is_bound =
            early.is_some() && (is_old || self.assessment.has_old_neighbours(member.position));
        if let (Some(now), Some(before)) = (&mut contact, as_early) {
            // An upgrade is no change, since every release takes what the early document says.
            now.link_version = before.link_version;
        }
        if is_bound && contact != as_early.map(Contact::of) {
            contact = None;
        }
        let before = as_early.or_else(|| self.archive.latest(id.epoch)?.node(&member.id));
        let last_listed = before.filter(|_| as_early.is_some() || !is_bound).map(Contact::of);
        if contact.is_none() {
            contact = last_listed;
            fitness = match fitness {
                Fitness::Incompatible => fitness,
                _ if as_early.is_some() => Fitness::Failing,
                _ => Fitness::Keyless,
            };
        }
        // Paths that were drawn from the early document must still lead through the layers.
        let position = as_early.map_or(member.position, |node| node.position);
        Opinion {
            name: member.name.clone(),
            id: member.id,
            position,
            fitness,
            contact,
            last_listed,
        }
    }

    /// No other provider can serve a provider's users. So a recent outage does not keep it out of a
    /// document for an epoch that is still far off.
    fn is_likely_back(&self, member: &Member, id: DocumentId) -> bool {
        let ahead = self.config.parameters.epoch.get() * self.config.epochs_ahead();
        let is_recent = |at: &Moment| self.time.now.since(*at) < ahead;
        id.revision == Revision::Early && self.last_fit.get(&member.id).is_some_and(is_recent)
    }

    fn is_urgent(&self, id: DocumentId) -> bool {
        self.time.wall >= self.polls_before(id, 2)
    }

    /// Nodes need a round or two of polling to have the document when its keys become valid.
    fn polls_before(&self, id: DocumentId, polls: u32) -> SystemTime {
        let parameters = &self.config.parameters;
        parameters.validity(id.epoch).start - polls * parameters.epoch.polling_interval()
    }

    /// A running network waits no longer, or nodes that keep turning up could stop it.
    fn is_overdue(&self, id: DocumentId) -> bool {
        self.archive.in_force(id.epoch.minus(1)).is_some()
            && self.time.wall >= self.polls_before(id, 1)
            && self.time.uptime() >= SELF_TEST_LIMIT
    }

    /// Whether no more nodes are likely to turn up, or to pass their tests.
    fn is_settled(&self, is_urgent: bool) -> bool {
        let now = self.time.now;
        let quiet = now.since(self.table.last_arrival);
        let is_testing =
            self.assessment.has_untested() || now.since(self.table.last_test_result) < AFTER_RESULT;
        let pace = Pace(self.config);
        let needed = if is_urgent { GATHERING } else { pace.silence(None) };
        quiet >= needed
            && (!is_testing || quiet >= needed.max(SELF_TEST_LIMIT))
            && (is_urgent || self.time.uptime() >= pace.longest_silence())
    }
}
