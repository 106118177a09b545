//! What the authority says about itself and the nodes, in its status and its log.

use std::collections::BTreeMap;

use loopmix_base::config::Role;
use loopmix_protocol::{DocumentId, Epoch, Position, Revision, printable};
use serde::{Deserialize, Serialize};

use super::AuthorityState;
use crate::assessment::Unfit;
use crate::config::{Member, Peer};
use crate::descriptor_table::Incompatibility;
use crate::pace::Pace;
use crate::round::Round;
use crate::time::Time;

const EQUIVOCATION: &str =
    "it has signed two different votes in one round, so its key may be stolen";

/// In characters.
const MAX_PROBLEM: usize = 400;

/// The state of a running authority.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct AuthorityStatus {
    /// `authority`.
    pub role: String,
    /// The key that nodes pin, in hex.
    pub identity: String,
    /// The current epoch by its clock.
    pub epoch: u32,
    /// Whether that epoch has a document.
    pub serving: bool,
    /// The last epoch that has one.
    pub topology_until: Option<u32>,
    /// Why the next document is held back.
    pub problem: Option<String>,
    /// `layer_cut_off` if more than half of a layer is unfit, and `authority_failing` if another
    /// authority failed in the last round of voting or has signed two votes in one round.
    pub alarms: Vec<String>,
    /// Which layers, nodes and authorities those are.
    pub warnings: Vec<String>,
    /// Whether each admitted node is posting descriptors.
    pub nodes: BTreeMap<String, bool>,
    /// How each admitted node fares.
    pub health: BTreeMap<String, NodeHealth>,
    /// The packet format of the current epoch, if that has a document.
    pub format: Option<String>,
    /// The nodes whose release cannot follow the parameters in the config.
    pub too_old: Vec<String>,
    /// The nodes that announce only version 1 of the link formats.
    pub link_v1_nodes: Vec<String>,
}

/// One node's part of an [`AuthorityStatus`].
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct NodeHealth {
    /// Whether the current epoch's document lists it.
    pub listed: bool,
    /// `fit`, `silent`, `incompatible`, `faulty`, `untested`, `unreachable` or `loses_loops`.
    pub state: String,
    /// Why it is not fit.
    pub problem: Option<String>,
}

impl AuthorityState {
    pub(crate) fn summary(&self, time: Time) -> String {
        let posting = self.table.count_present(&self.config, time.now);
        let admitted = self.config.members.len();
        self.problem.clone().unwrap_or(format!("{posting} of {admitted} nodes are posting"))
    }

    pub(crate) fn status(&mut self, time: Time) -> AuthorityStatus {
        self.refresh(time);
        let epoch = self.current(time);
        let topology = self.archive.in_force(epoch);
        let members = || self.config.members.iter();
        let is_posting =
            |member: &Member| self.table.present(&self.config, &member.id, time.now).is_some();
        let is_on_v1 = |member: &&Member| {
            self.table
                .get(&member.id)
                .is_some_and(|h| h.descriptor.link_version.common_format().is_outdated())
        };
        let health = |member: &Member| {
            let unfit = self.assessment.unfit(&member.id);
            NodeHealth {
                listed: topology.is_some_and(|topology| topology.node(&member.id).is_some()),
                state: unfit.map_or("fit", Unfit::code).into(),
                problem: unfit.map(Unfit::to_string),
            }
        };
        // Just after a start, the nodes have simply not posted yet.
        let has_listened = time.uptime() >= Pace(&self.config).longest_silence();
        let layers = Position::all(self.config.parameters.layers).filter(|_| has_listened);
        let cut_off = Vec::from_iter(layers.filter_map(|position| self.cut_off(position)));
        let peers = self.peer_warnings();
        let alarms = [("layer_cut_off", &cut_off), ("authority_failing", &peers)];
        AuthorityStatus {
            role: Role::Authority.to_string(),
            identity: self.archive.key().to_string(),
            epoch: epoch.0,
            serving: topology.is_some(),
            topology_until: self.archive.latest(epoch).map(|topology| topology.epoch().0),
            problem: self.problem.clone(),
            alarms: alarms
                .iter()
                .filter(|(_, why)| !why.is_empty())
                .map(|(name, _)| name.to_string())
                .collect(),
            warnings: [cut_off, peers].concat(),
            nodes: members().map(|member| (member.name.clone(), is_posting(member))).collect(),
            health: members().map(|member| (member.name.clone(), health(member))).collect(),
            format: topology.map(|topology| topology.parameters().format.to_string()),
            too_old: names(members().filter(|member| self.is_too_old(member))),
            link_v1_nodes: names(members().filter(is_on_v1)),
        }
    }

    /// Logs which of the `due` documents have been published, and what holds the others up.
    pub(super) fn report(&mut self, due: &[DocumentId], time: Time) {
        let published = Vec::from_iter(due.iter().filter(|&&id| self.archive.is_complete(id)));
        for topology in published.iter().filter_map(|&&id| self.archive.topology(id)) {
            let (id, listed) = (topology.id(), topology.nodes().len());
            let admitted = self.config.members.len();
            log::info!("published epoch {id} with {listed} of {admitted} admitted nodes");
            for why in
                Position::all(self.config.parameters.layers).filter_map(|at| self.cut_off(at))
            {
                log::error!("epoch {id} could not wait: {why}");
            }
        }
        if !published.is_empty() {
            self.forget_expired(time);
        }

        let problem = self.round_problem.take().or_else(|| self.why_barred(time));
        self.problem = problem.map(|problem| match self.table.clock_problem(&self.config, time) {
            Some(cause) => format!("{problem}; it refuses the nodes' descriptors, because {cause}"),
            None => problem,
        });
        let Some(problem) = &self.problem else {
            self.logged = None;
            return;
        };
        let interval = self.config.parameters.epoch.polling_interval();
        if self.logged.as_ref().is_none_or(|(last, again)| last != problem || time.now >= *again) {
            // Just after a start, the nodes have simply not posted yet.
            let is_starting = time.uptime() < Pace(&self.config).longest_silence();
            log::log!(if is_starting { log::Level::Info } else { log::Level::Error }, "{problem}");
            self.logged = Some((problem.clone(), time.now.plus(2 * interval)));
        }
    }

    /// Says so if a mark that is far ahead keeps it from signing an epoch that has no document.
    fn why_barred(&self, time: Time) -> Option<String> {
        let last = self.archive.marks.ahead()?;
        let current = self.current(time);
        let is_barred = |&epoch: &Epoch| {
            self.archive.in_force(epoch).is_none()
                && !self.archive.may_sign(Revision::Early.of(epoch))
        };
        let epoch = current.through(current.plus(self.config.epochs_ahead())).find(is_barred)?;
        Some(format!(
            "cannot sign epoch {epoch}: `last-signed` says epoch {last}; check this host's clock, \
             and if that is right, stop the authority and delete `last-signed`, `last-revised` and \
             the documents after epoch {epoch} from its `state_dir`"
        ))
    }

    /// Keeps the first of each peer's `problems`. That one has equivocated stays until a restart.
    pub(super) fn note_peers(&mut self, round: &Round, problems: Vec<(usize, String)>) {
        for peer in self.peers() {
            let before = self.peer_problems.remove(&peer.index);
            let problem =
                if round.has_equivocated(peer.index) || before.as_deref() == Some(EQUIVOCATION) {
                    Some(EQUIVOCATION.to_owned())
                } else {
                    let first = problems.iter().find(|(index, _)| *index == peer.index);
                    // It may quote the peer.
                    first.map(|(_, why)| printable(&format!("{why:.MAX_PROBLEM$}")))
                };
            match &problem {
                _ if problem == before => {}
                Some(problem) => log::warn!("the authority at {} fails: {problem}", peer.url),
                None => log::info!("the authority at {} votes again", peer.url),
            }
            self.peer_problems.extend(problem.map(|problem| (peer.index, problem)));
        }
    }

    fn peer_warnings(&self) -> Vec<String> {
        let warning = |peer: Peer| {
            Some(format!(
                "the authority at {} fails: {}",
                peer.url,
                self.peer_problems.get(&peer.index)?
            ))
        };
        self.peers().into_iter().filter_map(warning).collect()
    }

    pub(super) fn why_short(&self, position: Position) -> String {
        let unfit = || {
            self.layer(position)
                .filter_map(|member| Some((member, self.assessment.unfit(&member.id)?)))
        };
        let is_posting =
            |member: &Member| self.assessment.unfit(&member.id) != Some(&Unfit::Silent);
        let too_old =
            names(self.layer(position).filter(|member| self.is_too_old(member))).join(", ");
        if !self.layer(position).any(is_posting) {
            format!("no node of {position} is posting")
        } else if let Some((member, why)) =
            unfit().find(|(_, why)| matches!(why, Unfit::Untested(_)))
        {
            format!("waiting for {}: {why}", member.name)
        } else if let Some(warning) = self.cut_off(position) {
            warning
        } else if !too_old.is_empty() {
            format!("{position} has only nodes too old for the parameters; upgrade {too_old}")
        } else if let Some((member, why)) = unfit().next() {
            format!("{position} has no usable node; {} is unfit: {why}", member.name)
        } else {
            format!("no node of {position} has keys for it; check this host's clock")
        }
    }

    /// Says so if more than half of the nodes that could serve in a layer are unfit.
    fn cut_off(&self, position: Position) -> Option<String> {
        let could_serve = |member: &&Member| {
            !matches!(self.assessment.unfit(&member.id), Some(Unfit::Incompatible(_)))
        };
        let (unfit, fit): (Vec<_>, Vec<_>) = self
            .layer(position)
            .filter(could_serve)
            .partition(|member| self.assessment.unfit(&member.id).is_some());
        (unfit.len() > fit.len()).then(|| {
            format!(
                "more than half of {position} is silent or failing, and stays listed in case that is \
                 an attack; take out of the config any that are gone for good: {}",
                names(unfit.into_iter()).join(", ")
            )
        })
    }

    fn layer(&self, position: Position) -> impl Iterator<Item = &Member> {
        self.config.members.iter().filter(move |member| member.position == position)
    }

    fn is_too_old(&self, member: &Member) -> bool {
        let unfit = self.assessment.unfit(&member.id);
        matches!(unfit, Some(Unfit::Incompatible(Incompatibility::TooOld(_))))
    }
}

fn names<'a>(members: impl Iterator<Item = &'a Member>) -> Vec<String> {
    let mut names = Vec::from_iter(members.map(|member| member.name.clone()));
    names.sort();
    names
}
