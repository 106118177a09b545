//! What the topology says of the providers that messages are addressed to.

use std::collections::{BTreeMap, BTreeSet};

use loopmix_protocol::{NodeId, Revision, Topology};

use crate::OutboxId;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Listing {
    #[default]
    Listed,
    /// The next epoch's revised document leaves it out, so it is most likely down already. Mail goes
    /// on while cover does, or it would get only the mail of clients that lack that document.
    Leaving,
    Unlisted,
}

impl Listing {
    fn of(provider: &NodeId, current: &Topology, next: Option<&Topology>) -> Self {
        // An early document is older than the current one, and so is no news.
        let revised =
            next.filter(|next| next.id() == Revision::Revised.of(current.epoch().plus(1)));
        if current.provider(provider).is_none() {
            Self::Unlisted
        } else if revised.is_some_and(|next| next.provider(provider).is_none()) {
            Self::Leaving
        } else {
            Self::Listed
        }
    }
}

/// Each provider that has messages, with its listing as last seen.
#[derive(Default)]
pub(super) struct Listings(BTreeMap<NodeId, (Listing, BTreeSet<OutboxId>)>);

impl Listings {
    pub(super) fn add(&mut self, provider: NodeId, id: OutboxId) {
        self.0.entry(provider).or_default().1.insert(id);
    }

    pub(super) fn remove(&mut self, provider: NodeId, id: OutboxId) {
        let Some((_, ids)) = self.0.get_mut(&provider) else { return };
        ids.remove(&id);
        if ids.is_empty() {
            self.0.remove(&provider);
        }
    }

    /// A reply's provider is unknown, and counts as listed.
    pub(super) fn get(&self, provider: Option<NodeId>) -> Listing {
        provider.and_then(|provider| self.0.get(&provider)).map_or(Listing::Listed, |entry| entry.0)
    }

    /// Returns the messages whose provider's listing has changed.
    pub(super) fn update(&mut self, current: &Topology, next: Option<&Topology>) -> Vec<OutboxId> {
        let mut changed = Vec::new();
        for (provider, (listing, ids)) in &mut self.0 {
            let before = std::mem::replace(listing, Listing::of(provider, current, next));
            if *listing != before {
                changed.extend(&*ids);
            }
        }
        changed
    }
}
