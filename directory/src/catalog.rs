//! What a member knows of the directory at one time.

use std::collections::BTreeMap;
use std::collections::btree_map::Range;
use std::sync::Arc;
use std::time::SystemTime;

use loopmix_base::clock::{Moment, Now};
use loopmix_protocol::{Descriptor, Epoch, Revision, Topology};

use crate::Mirror;
use crate::held::{Documents, Held, Revisions};

/// The verified documents in hand, and why others are missing. An epoch's revised document supersedes
/// its early one, and nothing else ever takes the place of a document that is held.
#[derive(Clone, Debug, Default)]
pub struct Catalog {
    pub(crate) held: Held,
    pub(crate) problem: Option<String>,
    /// When each mirror last gave its time, and that time.
    pub(crate) server_times: BTreeMap<usize, (Moment, SystemTime)>,
    pub(crate) last_resort: Option<Mirror>,
}

impl Catalog {
    /// For tests: one that holds `documents`, in the epoch `current`.
    pub fn holding(documents: impl IntoIterator<Item = Topology>, current: Epoch) -> Self {
        let mut catalog = Self::default();
        documents.into_iter().for_each(|topology| catalog.held.insert(topology, current));
        catalog
    }

    /// The topology to draw paths from, for each epoch that has one.
    pub fn documents(&self) -> &Documents {
        &self.held.documents
    }

    /// The same, up to the last epoch that is fetched in the `current` one. A document further ahead
    /// is from a time when the whole network's clocks were wrong.
    pub fn within_reach(&self, current: Epoch) -> Range<'_, Epoch, Arc<Topology>> {
        self.documents().range(..=current.plus(Descriptor::EPOCHS_AHEAD))
    }

    /// Every document, as it was signed.
    pub fn revisions(&self) -> &Revisions {
        &self.held.revisions
    }

    /// Says so if a layer has shrunk sharply, in the `current` epoch or a coming one.
    pub fn shrinkage(&self, current: Epoch) -> Option<String> {
        self.held.layer_sizes.warning(current)
    }

    /// What is wrong with the mirrors that failed when last asked.
    pub fn problem(&self) -> Option<String> {
        self.problem.clone()
    }

    /// The time `now` by a web server's clock, which is not authentic. It takes the server that is
    /// closest to this host, so that one wrong clock among them does not put the blame here.
    pub fn server_time(&self, now: Now) -> Option<SystemTime> {
        let project = |&(heard, time): &(_, SystemTime)| time.checked_add(now.moment.since(heard));
        let distance = |time: &SystemTime| {
            time.duration_since(now.wall).unwrap_or_else(|behind| behind.duration())
        };
        self.server_times.values().filter_map(project).min_by_key(distance)
    }

    /// Says so if this host's clock is far from those of the web servers.
    pub fn clock_problem(&self, now: Now) -> Option<String> {
        now.disagreement(self.server_time(now)?, "the directory server's")
    }

    /// Whether the directory bears out a clock by which the epoch is `current`. An early document
    /// alone does not, since it is signed long before its epoch.
    pub fn confirms_clock(&self, current: Epoch, now: Now) -> bool {
        let is_close = |time| now.agrees_with(time);
        self.revisions().contains_key(&Revision::Revised.of(current))
            || (self.documents().contains_key(&current)
                && self.server_time(now).is_some_and(is_close))
    }

    /// Why there might be no document for the `current` epoch.
    pub fn why_missing(&self, current: Epoch, now: Now) -> String {
        let cause = self.clock_problem(now).or_else(|| self.problem()).unwrap_or_else(|| {
            let id = Revision::Early.of(current);
            let place = self.last_resort.as_ref().map(|last| last.place_of(id)).unwrap_or_default();
            format!("{place} does not exist; check that URL, the authority's status, and this host's clock")
        });
        format!("there is no topology document for it: {cause}")
    }
}
