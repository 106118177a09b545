//! The latest descriptor of each node. The caller supplies the time, and there is no I/O.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use loopmix_base::clock::{Moment, describe_gap};
use loopmix_protocol::{Contact, Descriptor, DocumentError, Epoch, NodeId, Parameters, Position};

use crate::config::{AuthorityConfig, Member};
use crate::pace::Pace;
use crate::time::Time;

/// A descriptor may be this much older or newer than the allowed clock skew explains.
const TRANSIT: Duration = Duration::from_secs(10);

/// Why a descriptor is refused.
#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("the identity {0} is not admitted; add it to the authority's config")]
    NotAdmitted(NodeId),
    #[error("the descriptor is refused: {0}")]
    Document(DocumentError),
    #[error("this authority's key is {0}; if that is the right one, put it under [network]")]
    OtherAuthority(NodeId),
    #[error("this network's epochs last {0} s; set `network.epoch` to match")]
    OtherEpochLength(u64),
    #[error("the node's clock and the authority's are too far apart; synchronise them")]
    Clock,
    #[error("the descriptor is no newer than the last one")]
    Replayed,
    #[error("{0}")]
    Incompatible(Incompatibility),
}

/// Why a node cannot work in a network, whatever else happens.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum Incompatibility {
    #[error("this node is too old for {0}, which the network is set to use; upgrade loopmix")]
    TooOld(String),
    #[error("this node is admitted to {0}, which does not fit the `role` in its config")]
    Role(Position),
    #[error(
        "this network has `header_hops = {0}` and `payload_bytes = {1}`; set both under [network]"
    )]
    PacketSize(usize, usize),
}

/// A node's latest descriptor.
pub(crate) struct Heard {
    pub(crate) descriptor: Descriptor,
    at: Moment,
    /// When it was told to post again, if not after one polling interval.
    next_post: Option<Duration>,
}

impl Heard {
    pub(crate) fn incompatibility(
        &self,
        member: &Member,
        parameters: &Parameters,
    ) -> Option<Incompatibility> {
        if let Some(lack) = self.descriptor.lacks(parameters) {
            return Some(Incompatibility::TooOld(lack));
        }
        let Some(health) = &self.descriptor.health else {
            // Any node could pose as one of the first release, and so hold its neighbours still.
            return parameters
                .min_link_version
                .common_format()
                .has_health_reports()
                .then(|| Incompatibility::TooOld("reports of health".into()));
        };
        if health.is_provider != (member.position == Position::PROVIDER) {
            return Some(Incompatibility::Role(member.position));
        }
        let size = parameters.geometry;
        (health.geometry != size)
            .then(|| Incompatibility::PacketSize(size.hops(), size.payload_bytes()))
    }

    pub(crate) fn contact(&self, epoch: Epoch) -> Option<Contact> {
        let Descriptor { address, link_version, ref keys, .. } = self.descriptor;
        Some(Contact { address, keys: *keys.get(&epoch)?, link_version })
    }

    /// After a jump of our clock no node vouches for it, so no far-off epoch gets signed.
    pub(crate) fn vouches_for_clock(&self, parameters: &Parameters, time: Time) -> bool {
        clocks_agree(parameters, self.descriptor.issued() + time.now.since(self.at), time.wall)
    }
}

pub(crate) struct DescriptorTable {
    authority: NodeId,
    heard: HashMap<NodeId, Heard>,
    /// While it refuses every descriptor for its time: since when, and how the last one was off.
    off_time: Option<(Moment, String)>,
    /// When a node last appeared, or else when the authority started.
    pub(crate) last_arrival: Moment,
    /// When the result of a node's self-test last changed.
    pub(crate) last_test_result: Moment,
    /// It rises whenever a node appears, or its descriptor says something new.
    pub(crate) changes: u64,
}

impl DescriptorTable {
    pub(crate) fn new(authority: NodeId, now: Moment) -> Self {
        Self {
            authority,
            heard: HashMap::new(),
            off_time: None,
            last_arrival: now,
            last_test_result: now,
            changes: 0,
        }
    }

    pub(crate) fn post(
        &mut self,
        config: &AuthorityConfig,
        document: &[u8],
        time: Time,
    ) -> Result<NodeId, Refusal> {
        let (id, descriptor) = Descriptor::verify(document, |id| config.member(id).is_some())
            .map_err(|error| match error {
                DocumentError::UnknownSigner(id) => Refusal::NotAdmitted(id),
                other => Refusal::Document(other),
            })?;
        let member = config.member(&id).ok_or(Refusal::NotAdmitted(id))?;
        let parameters = &config.parameters;
        if ![Some(descriptor.authority), descriptor.other_authority_key]
            .contains(&Some(self.authority))
        {
            return Err(Refusal::OtherAuthority(self.authority));
        }
        if descriptor.epoch != parameters.epoch {
            return Err(Refusal::OtherEpochLength(parameters.epoch.get().as_secs()));
        }
        if !clocks_agree(parameters, descriptor.issued(), time.wall) {
            let since = self.off_time.take().map_or(time.now, |(since, _)| since);
            self.off_time = Some((since, describe_gap(time.wall, descriptor.issued())));
            return Err(Refusal::Clock);
        }
        self.off_time = None;
        // Otherwise anyone who saw a descriptor could keep a dead node listed, or undo its news.
        // But one from a time that the clocks have since left must not bar the node until then.
        let last = self.heard.get(&id).map(|last| last.descriptor.issued());
        let bars = |last| last >= descriptor.issued() && clocks_agree(parameters, last, time.wall);
        if last.is_some_and(bars) {
            return Err(Refusal::Replayed);
        }
        self.note_changes(config, &id, &descriptor, time.now);
        // An incompatible node is told so, and still remembered, in case its layer has no other.
        let heard = Heard { descriptor, at: time.now, next_post: None };
        let incompatibility = heard.incompatibility(member, parameters);
        self.heard.insert(id, heard);
        incompatibility.map_or(Ok(id), |why| Err(Refusal::Incompatible(why)))
    }

    /// Says so if for some time it has refused every descriptor for its time.
    pub(crate) fn clock_problem(&self, config: &AuthorityConfig, time: Time) -> Option<String> {
        let (since, gap) = self.off_time.as_ref()?;
        (time.now.since(*since) >= config.parameters.epoch.polling_interval())
            .then(|| format!("this host's clock is {gap} theirs"))
    }

    fn note_changes(
        &mut self,
        config: &AuthorityConfig,
        id: &NodeId,
        new: &Descriptor,
        now: Moment,
    ) {
        let Some(Heard { descriptor: old, .. }) = self.present(config, id, now) else {
            self.last_arrival = now;
            self.changes += 1;
            return;
        };
        let result = |descriptor: &Descriptor| descriptor.health.as_ref().map(|h| h.self_test);
        let has_new_result = result(old) != result(new);
        let has_new_key = |(epoch, keys)| old.keys.get(epoch).is_some_and(|old| old != keys);
        let is_news = old.address != new.address
            || old.health != new.health
            || new.keys.iter().any(has_new_key);
        if has_new_result {
            self.last_test_result = now;
        }
        self.changes += u64::from(is_news);
    }

    /// Notes that a node which has just posted is told to do so again after `wait`.
    pub(crate) fn expect_next_post(&mut self, id: &NodeId, wait: Option<Duration>) {
        if let Some(heard) = self.heard.get_mut(id) {
            heard.next_post = wait;
        }
    }

    /// A node's latest descriptor, however old.
    pub(crate) fn get(&self, id: &NodeId) -> Option<&Heard> {
        self.heard.get(id)
    }

    /// The same, if the node is still posting.
    pub(crate) fn present(
        &self,
        config: &AuthorityConfig,
        id: &NodeId,
        now: Moment,
    ) -> Option<&Heard> {
        self.get(id).filter(|heard| now.since(heard.at) < Pace(config).silence(heard.next_post))
    }

    /// How many admitted nodes are still posting.
    pub(crate) fn count_present(&self, config: &AuthorityConfig, now: Moment) -> usize {
        config.members.iter().filter_map(|member| self.present(config, &member.id, now)).count()
    }
}

fn clocks_agree(parameters: &Parameters, theirs: SystemTime, ours: SystemTime) -> bool {
    let apart = ours.duration_since(theirs).unwrap_or_else(|ahead| ahead.duration());
    apart <= parameters.clock_skew + TRANSIT
}
