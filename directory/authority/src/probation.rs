//! Choosing the candidates: the nodes that are to exchange probes although no document lists them
//! as they are now.

use std::collections::{BTreeMap, BTreeSet};
use std::time::UNIX_EPOCH;

use bytes::Bytes;
use loopmix_protocol::{Candidates, Contact, Epoch, Identity, Node, NodeId, Revision};

use crate::assessment::Unfit;
use crate::ballot::Knowledge;
use crate::config::Member;

/// The list of candidates, and its signed form.
#[derive(Default)]
pub(crate) struct Probation {
    list: Option<(Candidates, Bytes)>,
    /// Listed nodes that have lost their keys. They keep their new ones for the rest of the epoch,
    /// or their probes would stop returning as soon as they had cleared them.
    rekeyed: BTreeSet<(Epoch, NodeId)>,
}

impl Probation {
    pub(crate) fn serial(&self) -> Option<u64> {
        self.list.as_ref().map(|(list, _)| list.serial)
    }

    pub(crate) fn document(&self) -> Option<Bytes> {
        self.list.as_ref().map(|(_, document)| document.clone())
    }

    pub(crate) fn update(&mut self, knowledge: &Knowledge, identity: &Identity) {
        let Knowledge { config, archive, time, .. } = knowledge;
        let current = config.parameters.epoch.epoch_at(time.wall);
        self.rekeyed.retain(|(epoch, _)| *epoch >= current);
        let mut nodes = BTreeMap::new();
        for epoch in [current, current.plus(1)] {
            // In a running network, the next epoch's document is merely late.
            if archive.in_force(epoch).is_some() || archive.in_force(current).is_none() {
                let choose = |member| self.candidate(member, epoch, knowledge);
                nodes.insert(epoch, Vec::from_iter(config.members.iter().filter_map(choose)));
            }
        }
        nodes.retain(|_, nodes| !nodes.is_empty());

        let is_same = |(list, _): &(Candidates, _)| {
            list.nodes == nodes && list.parameters == config.parameters
        };
        if !self.list.as_ref().is_some_and(is_same) {
            let millis =
                time.wall.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64;
            let serial = millis.max(self.serial().map_or(0, |last| last + 1));
            let list = Candidates { serial, parameters: config.parameters.clone(), nodes };
            let document = list.sign(identity);
            self.list = Some((list, document.into()));
        }
    }

    fn candidate(&mut self, member: &Member, epoch: Epoch, knowledge: &Knowledge) -> Option<Node> {
        let Knowledge { config, table, assessment, archive, time, .. } = knowledge;
        let unfit = assessment.unfit(&member.id);
        let heard = table.present(config, &member.id, time.now)?;
        let contact =
            heard.contact(epoch).filter(|_| !matches!(unfit, Some(Unfit::Incompatible(_))))?;
        let is_as = |node: &Node| (node.address, node.keys) == (contact.address, contact.keys);

        let early = archive.topology(Revision::Early.of(epoch)).and_then(|t| t.node(&member.id));
        let is_known_to_all = early.is_some_and(is_as);
        let can_probe = heard.descriptor.health.is_some() && assessment.can_probe(member.position);
        if !is_known_to_all && !can_probe {
            return None;
        }
        let listed = archive.in_force(epoch).and_then(|topology| topology.node(&member.id));
        match listed {
            Some(node) if is_as(node) => return None,
            Some(node) if node.address == contact.address => {
                if matches!(unfit, Some(Unfit::LosesLoops { .. })) {
                    self.rekeyed.insert((epoch, member.id));
                }
                self.rekeyed.get(&(epoch, member.id))?;
            }
            _ => {}
        }
        let position = listed.or(early).map_or(member.position, |node| node.position);
        Some(Contact::entry(contact, &member.name, member.id, position))
    }
}
