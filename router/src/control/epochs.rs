//! Which epochs are live: bringing keys into use, and retiring them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, anyhow, bail};
use loopmix_clock::Moment;
use loopmix_config::Role;
use loopmix_directory::Documents;
use loopmix_os::NumaNode;
use loopmix_protocol::{Descriptor, Epoch, EpochKeys, NodeId, Parameters, Position, Topology};

use super::key_expiry_clock::KeyExpiryClock;
use crate::NodeConfig;
use crate::dataplane::snapshot::LiveEpoch;
use crate::key_store::KeyStore;

/// The pause between sweeps of the key folders, and between attempts at a key that failed.
const RETRY: Duration = Duration::from_secs(1);

const HEAD_START: Duration = Duration::from_secs(1);

struct Failure {
    cause: String,
    at: Moment,
}

pub(super) struct Epochs {
    id: NodeId,
    config: Arc<NodeConfig>,
    store: Arc<KeyStore>,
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
        config: Arc<NodeConfig>,
        store: KeyStore,
        numa: Vec<NumaNode>,
        wall: SystemTime,
        now: Moment,
    ) -> Self {
        let length = config.network.epoch.get();
        Self {
            id,
            config,
            store: Arc::new(store),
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

    pub(super) fn live(&self) -> &BTreeMap<Epoch, Arc<LiveEpoch>> {
        &self.live
    }

    /// Why `epoch` is not live although its document is here.
    pub(super) fn failure(&self, epoch: Epoch) -> Option<&str> {
        self.failures.get(&epoch).map(|failure| failure.cause.as_str())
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
            let prepare = |epoch| match self.store.prepare(epoch) {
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

    /// Returns whether the set of live epochs changed.
    pub(super) fn advance(&mut self, documents: &Documents, wall: SystemTime, now: Moment) -> bool {
        let graces = documents.values().map(|topology| topology.parameters().grace());
        self.grace = graces.max().unwrap_or(self.grace);
        self.failures.retain(|epoch, _| documents.contains_key(epoch));
        let mut changed = self.retire(wall, now);
        if let Some((epoch, thread)) = self.activating.take_if(|(_, thread)| thread.is_finished()) {
            match thread.join().unwrap_or_else(|_| Err(anyhow!("a bug made its activation panic")))
            {
                Ok(live) => {
                    self.live.insert(epoch, Arc::new(live));
                    self.failures.remove(&epoch);
                    changed = true;
                }
                Err(cause) => self.fail(epoch, &cause, now),
            }
        }
        let is_wanted = |&(epoch, topology): &(&Epoch, &Arc<Topology>)| {
            let resting = self.failures.get(epoch).is_some_and(|last| now < last.at.plus(RETRY));
            // Begun a little early, the filter is ready when the first packet may come.
            let validity = topology.parameters().validity(*epoch);
            let valid = (validity.start - HEAD_START..validity.end).contains(&wall);
            valid && !resting && !self.live.contains_key(epoch)
        };
        let current = self.config.network.epoch.epoch_at(wall);
        let next =
            documents.iter().filter(is_wanted).min_by_key(|(epoch, _)| epoch.0.abs_diff(current.0));
        if let (None, Some((&epoch, topology))) = (&self.activating, next) {
            let id = self.id;
            let config = Arc::clone(&self.config);
            let store = Arc::clone(&self.store);
            let topology = Arc::clone(topology);
            let numa = self.numa.clone();
            let work = move || {
                // A kernel without NUMA refuses, and then there is nothing to choose.
                let _ = NumaNode::allocate_on(&numa);
                activate(&id, &config, &store, &topology)
            };
            match loopmix_threads::spawn("activation", work) {
                Ok(thread) => self.activating = Some((epoch, thread)),
                Err(cause) => self.fail(epoch, &cause, now),
            }
        }
        changed
    }

    fn is_activating(&self, epoch: Epoch) -> bool {
        self.activating.as_ref().is_some_and(|(busy, _)| *busy == epoch)
    }

    fn fail(&mut self, epoch: Epoch, cause: &anyhow::Error, now: Moment) {
        self.failures.insert(epoch, Failure { cause: format!("{cause:#}"), at: now });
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
    config: &NodeConfig,
    store: &KeyStore,
    topology: &Arc<Topology>,
) -> Result<LiveEpoch> {
    let us = topology.node(id).context("the topology does not list this node")?;
    let role = config.settings.role;
    if (us.position == Position::PROVIDER) != (role == Role::Provider) {
        bail!("the topology puts this node in {}, but its `role` is {role}", us.position);
    }
    let capacity = config.filter_capacity(topology.parameters());
    let (secrets, filter) = store.activate(topology.epoch(), &us.keys, capacity)?;
    LiveEpoch::new(topology, us, secrets, filter)
}
