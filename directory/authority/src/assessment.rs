//! Judging each admitted node by the evidence: what it says of itself, and what the others' loops
//! say of it.

use std::collections::{BTreeSet, HashMap};
use std::net::SocketAddr;
use std::time::SystemTime;

use loopmix_protocol::link::SenderId;
use loopmix_protocol::{Health, NodeId, Position, SelfTest, Topology, printable};

use crate::config::{AuthorityConfig, Member};
use crate::descriptor_table::{DescriptorTable, Heard, Incompatibility};
use crate::time::Time;

/// Why a node should not be listed.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum Unfit {
    #[error("it is not posting descriptors")]
    Silent,
    #[error("{0}")]
    Incompatible(Incompatibility),
    #[error("it reports that {0}")]
    Faulty(String),
    #[error("it has yet to show that packets reach it at {0}")]
    Untested(SocketAddr),
    #[error(
        "none of its probes came back to {0}; check its `address`, and that UDP passes in and out"
    )]
    Unreachable(SocketAddr),
    #[error(
        "{reports} of the {reporters} nodes in other layers lose their loops through it; check that \
         it gets UDP at its `address` {address}, can send, and is not overloaded or halted"
    )]
    LosesLoops { reports: usize, reporters: usize, address: SocketAddr },
}

impl Unfit {
    /// Its name in a status.
    pub(crate) fn code(&self) -> &'static str {
        match self {
            Self::Silent => "silent",
            Self::Incompatible(_) => "incompatible",
            Self::Faulty(_) => "faulty",
            Self::Untested(_) => "untested",
            Self::Unreachable(_) => "unreachable",
            Self::LosesLoops { .. } => "loses_loops",
        }
    }
}

/// The state of all admitted nodes at one moment.
#[derive(Default)]
pub(crate) struct Assessment {
    unfit: HashMap<NodeId, Unfit>,
    /// The layers in which a node of the first release is posting.
    old_layers: BTreeSet<Position>,
    layers: u8,
    /// Whether the current epoch has a document.
    is_running: bool,
    /// Until when the reports against a node are put down to keys that it has lost.
    excused: HashMap<NodeId, SystemTime>,
}

/// What an [`Assessment`] is made from.
pub(crate) struct Evidence<'a> {
    pub(crate) config: &'a AuthorityConfig,
    pub(crate) table: &'a DescriptorTable,
    /// The current epoch's document, or else the last one that there was.
    pub(crate) listed: Option<&'a Topology>,
    pub(crate) is_running: bool,
    pub(crate) time: Time,
}

impl Assessment {
    /// The assessment that follows this one.
    pub(crate) fn next(&self, evidence: &Evidence) -> Self {
        let members = &evidence.config.members;
        let is_old = |member: &&Member| {
            let heard = evidence.present(&member.id);
            heard.is_some_and(|heard| {
                heard.descriptor.health.is_none()
                    && heard.incompatibility(member, &evidence.config.parameters).is_none()
            })
        };
        let mut assessment = Self {
            unfit: HashMap::new(),
            old_layers: members.iter().filter(is_old).map(|member| member.position).collect(),
            layers: evidence.config.parameters.layers,
            is_running: evidence.is_running,
            excused: self.excused.clone(),
        };
        assessment.excused.retain(|_, until| evidence.time.wall < *until);
        let reports = LoopReports::count(evidence);
        for member in members {
            if let Some(until) = assessment.excuse(member, evidence) {
                assessment.excused.insert(member.id, until);
            }
            if let Some(unfit) = assessment.judge(member, evidence, &reports) {
                assessment.unfit.insert(member.id, unfit);
            }
        }
        assessment
    }

    /// A node that has lost its keys loses loops until the epoch ends. Where nodes of the first
    /// release keep it from being probed with new ones, that must not cost it the next epoch too.
    fn excuse(&self, member: &Member, evidence: &Evidence) -> Option<SystemTime> {
        let listed = evidence.listed?;
        let heard = evidence.present(&member.id)?;
        let has_lost_keys = heard.contact(listed.epoch())?.keys != listed.node(&member.id)?.keys;
        let can_probe = heard.descriptor.health.is_some() && self.can_probe(member.position);
        let length = listed.parameters().epoch;
        (has_lost_keys && !can_probe)
            .then(|| length.end_of(listed.epoch()) + 2 * length.polling_interval())
    }

    fn judge(&self, member: &Member, evidence: &Evidence, reports: &LoopReports) -> Option<Unfit> {
        let Some(heard) = evidence.table.get(&member.id) else { return Some(Unfit::Silent) };
        if let Some(why) = heard.incompatibility(member, &evidence.config.parameters) {
            return Some(Unfit::Incompatible(why));
        }
        if evidence.present(&member.id).is_none() {
            return Some(Unfit::Silent);
        }
        let address = heard.descriptor.address;
        if let Some(health) = &heard.descriptor.health {
            if let Some(fault) = &health.fault {
                let shortened = String::from_iter(fault.chars().take(Health::MAX_FAULT));
                return Some(Unfit::Faulty(printable(&shortened)));
            }
            // The loops of others watch over a node that is listed, so a restart needs no new proof.
            let entry = evidence.listed.and_then(|topology| topology.node(&member.id));
            let is_new = entry.is_none_or(|node| node.address != address);
            match health.self_test {
                _ if !is_new || !self.can_probe(member.position) => {}
                SelfTest::Pending => return Some(Unfit::Untested(address)),
                SelfTest::Failed => return Some(Unfit::Unreachable(address)),
                SelfTest::Passed => {}
            }
        }
        let (reports, reporters) = reports.against(member);
        let is_failing = 2 * reports > reporters && !self.excused.contains_key(&member.id);
        is_failing.then_some(Unfit::LosesLoops { reports, reporters, address })
    }

    pub(crate) fn unfit(&self, id: &NodeId) -> Option<&Unfit> {
        self.unfit.get(id)
    }

    /// Whether a node is still finding out if packets reach it.
    pub(crate) fn has_untested(&self) -> bool {
        self.unfit.values().any(|unfit| matches!(unfit, Unfit::Untested(_)))
    }

    /// A node of the first release knows only early documents. Its neighbours must keep to them too.
    pub(crate) fn has_old_neighbours(&self, position: Position) -> bool {
        let neighbours = [position.previous(self.layers), position.next(self.layers)];
        neighbours.iter().any(|layer| self.old_layers.contains(layer))
    }

    /// Without a document, every node on a probe's way must know the candidates.
    pub(crate) fn can_probe(&self, position: Position) -> bool {
        if self.is_running {
            !self.has_old_neighbours(position)
        } else {
            self.old_layers.is_empty()
        }
    }
}

impl Evidence<'_> {
    fn present(&self, id: &NodeId) -> Option<&Heard> {
        self.table.present(self.config, id, self.time.now)
    }
}

/// How many listed nodes say that their loops fail through each node.
///
/// A listed node that says nothing counts in the other's favour. So neither lying nor silencing
/// fewer than half of the reporters gets a node removed.
#[derive(Default)]
struct LoopReports {
    against: HashMap<SenderId, usize>,
    reporters: HashMap<Position, usize>,
}

impl LoopReports {
    fn count(evidence: &Evidence) -> Self {
        let members = &evidence.config.members;
        let positions: HashMap<_, _> =
            members.iter().map(|member| (SenderId::of(&member.id), member.position)).collect();
        let is_listed = |member: &&Member| {
            evidence.listed.is_some_and(|topology| topology.node(&member.id).is_some())
        };
        let mut reports = Self::default();
        for reporter in members.iter().filter(is_listed) {
            *reports.reporters.entry(reporter.position).or_default() += 1;
            let health = evidence.present(&reporter.id).and_then(|h| h.descriptor.health.as_ref());
            for id in
                health.iter().flat_map(|health| health.failing.iter().take(Health::MAX_FAILING))
            {
                // No loop visits another node of its sender's layer.
                if positions.get(id).is_some_and(|&position| position != reporter.position) {
                    *reports.against.entry(*id).or_default() += 1;
                }
            }
        }
        reports
    }

    /// How many report `member`, and how many could.
    fn against(&self, member: &Member) -> (usize, usize) {
        let others = self.reporters.iter().filter(|(position, _)| **position != member.position);
        let reports = self.against.get(&SenderId::of(&member.id)).copied().unwrap_or(0);
        (reports, others.map(|(_, count)| count).sum())
    }
}
