//! Which epochs are live: bringing keys into use, and retiring them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, anyhow, bail};
use loopmix_base::clock::Moment;
use loopmix_base::config::Role;
use loopmix_os::NumaNode;
use loopmix_protocol::{Descriptor, Epoch, EpochKeys, NodeId, Parameters, Position, Topology};

use super::config::ControlConfig;
use super::key_expiry_clock::KeyExpiryClock;
use super::late_key;
use super::views::Views;
use crate::dataplane::last_hop::LastHopEpochs;
use crate::dataplane::snapshot::LiveEpoch;
use crate::key_store::{KeyStore, KeysLost};

/// The pause between sweeps of the key folders, and between attempts at a key that failed.
const RETRY: Duration = Duration::from_secs(1);

const HEAD_START: Duration = Duration::from_secs(1);

struct Failure {
    cause: String,
    /// Whether other epochs are likely to fail in the same way.
    is_lasting: bool,
    at: Moment,
}

pub(super) struct Epochs {
    id: NodeId,
    config: Arc<ControlConfig>,
    store: Arc<KeyStore>,
    /// A provider's.
    last_hop: Option<Arc<dyn LastHopEpochs>>,
    /// Where the workers are, and so where their filters belong.
    numa: Vec<NumaNode>,
    /// Making a filter can take seconds, during which loops must go on.
    activating: Option<(Epoch, JoinHandle<Result<LiveEpoch>>)>,
    live: BTreeMap<Epoch, Arc<LiveEpoch>>,
    failures: BTreeMap<Epoch, Failure>,
    /// The public keys of the current and the coming epochs.
    offered: BTreeMap<Epoch, EpochKeys>,
    next_offer: Option<(Epoch, Moment)>,
    /// How long past its end a key without a document is kept.
    grace: Duration,
    erasing_clock: KeyExpiryClock,
    next_sweep: Moment,
}

impl Epochs {
    pub(super) fn new(
        id: NodeId,
        config: Arc<ControlConfig>,
        store: KeyStore,
        numa: Vec<NumaNode>,
        wall: SystemTime,
        now: Moment,
    ) -> Self {
        let length = config.network.epoch.get();
        // The next epoch's keys may be valid already, by up to one epoch of clock skew.
        if let Err(cause) = store.adopt_from(config.network.epoch.epoch_at(wall).plus(2)) {
            log::warn!("{cause:#}");
        }
        Self {
            id,
            config,
            store: Arc::new(store),
            last_hop: None,
            numa,
            activating: None,
            live: BTreeMap::new(),
            failures: BTreeMap::new(),
            offered: BTreeMap::new(),
            next_offer: None,
            grace: length * Parameters::MOST_GRACE_EPOCHS,
            erasing_clock: KeyExpiryClock::new(length, wall, now),
            next_sweep: now,
        }
    }

    /// Gives each live epoch the state of this `last_hop`.
    pub(super) fn serving(mut self, last_hop: Option<Arc<dyn LastHopEpochs>>) -> Self {
        self.last_hop = last_hop;
        self
    }

    pub(super) fn has_last_hop(&self) -> bool {
        self.last_hop.is_some()
    }

    pub(super) fn id(&self) -> NodeId {
        self.id
    }

    pub(super) fn live(&self) -> &BTreeMap<Epoch, Arc<LiveEpoch>> {
        &self.live
    }

    /// Why `epoch` is not live although its document is here.
    pub(super) fn failure(&self, epoch: Epoch) -> Option<&str> {
        self.failures.get(&epoch).map(|failure| failure.cause.as_str())
    }

    /// The same, unless the cause ends with the epoch.
    pub(super) fn fault(&self, epoch: Epoch) -> Option<&str> {
        self.failures
            .get(&epoch)
            .filter(|failure| failure.is_lasting)
            .map(|failure| &*failure.cause)
    }

    /// The longest that any packet now held can have left to wait.
    pub(super) fn longest_delay(&self) -> Duration {
        let delays = self.live.values().map(|live| live.topology.parameters().max_delay);
        delays.max().unwrap_or_default()
    }

    /// The public keys of `current` and the epochs after it, made as they are needed.
    pub(super) fn keys_from(&mut self, current: Epoch, now: Moment) -> &BTreeMap<Epoch, EpochKeys> {
        // A key in mid-move is in neither place for an instant.
        let is_due = self.next_offer.is_none_or(|(epoch, time)| epoch != current || now >= time);
        if is_due && self.activating.is_none() {
            self.next_offer =
                Some((current, now.plus(self.config.network.epoch.polling_interval())));
            // Read again each time, so that the authority is never offered a key that is lost.
            let keys_of = |epoch| match (self.live.get(&epoch), self.failures.get(&epoch)) {
                (Some(live), _) => Ok(live.us.keys),
                (None, Some(failure)) if !failure.is_lasting => self.store.prepare_unused(epoch),
                (None, _) => self.store.prepare(epoch),
            };
            let prepare = |epoch| match keys_of(epoch) {
                Ok(keys) => Some((epoch, keys)),
                Err(cause) => {
                    log::error!("no keys for epoch {epoch}: {cause:#}");
                    None
                }
            };
            let epochs = current.through(current.plus(Descriptor::EPOCHS_AHEAD));
            self.offered = epochs.filter_map(prepare).collect();
        }
        &self.offered
    }

    /// Returns whether a live epoch has come, gone or changed its links.
    pub(super) fn advance(&mut self, views: &Views, wall: SystemTime, now: Moment) -> bool {
        let views = &views.by_epoch;
        let graces = views.values().map(|view| view.routes.parameters().grace());
        self.grace = graces.max().unwrap_or(self.grace);
        let has_us = |routes: &Topology| routes.node(&self.id).is_some();
        self.failures.retain(|epoch, _| views.get(epoch).is_some_and(|view| has_us(&view.routes)));
        let changed = self.retire(wall, now) | self.finish_activation(now);

        let is_wanted = |routes: &&Arc<Topology>| {
            let epoch = routes.epoch();
            let resting = self.failures.get(&epoch).is_some_and(|last| now < last.at.plus(RETRY));
            // Begun a little early, the filter is ready when the first packet may come.
            let validity = routes.parameters().validity(epoch);
            let valid = (validity.start - HEAD_START..validity.end).contains(&wall);
            let is_new = match self.live.get(&epoch) {
                Some(live) => !Arc::ptr_eq(&live.topology, routes),
                None => routes.node(&self.id).is_some(),
            };
            valid && !resting && is_new
        };
        let current = self.config.network.epoch.epoch_at(wall);
        let wanted = views.values().map(|view| &view.routes).filter(is_wanted);
        let next = wanted.min_by_key(|routes| routes.epoch().0.abs_diff(current.0));
        if let Some(routes) = next.filter(|_| self.activating.is_none()) {
            self.start_activation(Arc::clone(routes), wall, now);
        }
        changed
    }

    /// An epoch that is live already keeps its keys and its filter, and gets new links.
    fn start_activation(&mut self, routes: Arc<Topology>, wall: SystemTime, now: Moment) {
        let epoch = routes.epoch();
        let id = self.id;
        let config = Arc::clone(&self.config);
        let store = Arc::clone(&self.store);
        let live = self.live.get(&epoch).cloned();
        let numa = self.numa.clone();
        let last_hop = self.last_hop.clone();
        let role = if self.has_last_hop() { Role::Provider } else { Role::Mix };
        let work = move || {
            // A kernel without NUMA refuses, and then there is nothing to choose.
            let _ = NumaNode::allocate_on(&numa);
            match live {
                Some(live) => live.linked_to(&routes),
                None => activate(&id, role, &config, &store, &routes, wall).map(|live| {
                    let saved = store.user_keys_path(epoch);
                    let state = last_hop.map(|last_hop| last_hop.open(&live, &saved));
                    live.with_last_hop(state)
                }),
            }
        };
        match loopmix_base::threads::spawn("activation", work) {
            Ok(thread) => self.activating = Some((epoch, thread)),
            Err(cause) => self.fail(epoch, &cause, now),
        }
    }

    /// Returns whether one has just succeeded.
    fn finish_activation(&mut self, now: Moment) -> bool {
        let Some((epoch, thread)) = self.activating.take_if(|(_, thread)| thread.is_finished())
        else {
            return false;
        };
        match thread.join().unwrap_or_else(|_| Err(anyhow!("a bug made its activation panic"))) {
            Ok(live) => {
                self.live.insert(epoch, Arc::new(live));
                self.failures.remove(&epoch);
                true
            }
            Err(cause) => {
                self.fail(epoch, &cause, now);
                false
            }
        }
    }

    fn is_activating(&self, epoch: Epoch) -> bool {
        self.activating.as_ref().is_some_and(|(busy, _)| *busy == epoch)
    }

    fn fail(&mut self, epoch: Epoch, cause: &anyhow::Error, now: Moment) {
        let is_lasting = !cause.is::<KeysLost>();
        // A later attempt at a lost key would only find that it is gone.
        let first = self.failures.remove(&epoch).filter(|first| !first.is_lasting && !is_lasting);
        if first.is_none() && !is_lasting {
            log::warn!("epoch {epoch}: {cause:#}");
            self.next_offer = None;
        }
        let cause = first.map_or_else(|| format!("{cause:#}"), |first| first.cause);
        self.failures.insert(epoch, Failure { cause, is_lasting, at: now });
    }

    fn retire(&mut self, wall: SystemTime, now: Moment) -> bool {
        let time = self.erasing_clock.read(wall, now);
        let before = self.live.len();
        self.live.retain(|&epoch, live| time < live.topology.parameters().validity(epoch).end);
        let changed = self.live.len() < before;
        if changed || now >= self.next_sweep {
            self.next_sweep = now.plus(RETRY);
            let expired = |epoch| {
                let end = self.config.network.epoch.end_of(epoch) + self.grace;
                time >= end && !self.live.contains_key(&epoch) && !self.is_activating(epoch)
            };
            // A clock that was wrong at boot has an epoch's time to be put right.
            let settled = now.since(Moment::default()) >= self.config.network.epoch.get();
            if let Err(cause) = self.store.erase(expired, settled) {
                log::error!("an expired key is still stored: {cause:#}");
            }
        }
        changed
    }
}

impl Drop for Epochs {
    /// The thread shares the locks on the directories, which must be free once the node has stopped.
    fn drop(&mut self) {
        self.activating.take().map(|(_, thread)| thread.join());
    }
}

fn activate(
    id: &NodeId,
    role: Role,
    config: &ControlConfig,
    store: &KeyStore,
    topology: &Arc<Topology>,
    wall: SystemTime,
) -> Result<LiveEpoch> {
    let us = topology.node(id).context("the topology does not list this node")?;
    if (us.position == Position::PROVIDER) != (role == Role::Provider) {
        bail!("the topology puts this node in {}, but its `role` is {role}", us.position);
    }
    let capacity = config.filter_capacity(topology.parameters());
    let valid_from = topology.parameters().validity(topology.epoch()).start;
    let check_unused = |provenance| match wall < valid_from {
        true => Ok(()),
        false => late_key::check(&config.network, us, valid_from, provenance),
    };
    let (secrets, filter) = store.activate(topology.epoch(), &us.keys, capacity, check_unused)?;
    LiveEpoch::new(topology, us, secrets, filter)
}
