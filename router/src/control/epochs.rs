//! Which epochs are live: bringing keys into use, and retiring them.
//!
//! At most two operations on the key store are under way: an activation, and one quick one. No
//! activation begins during a quick one, so each is safe however late it is performed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Result, anyhow};
use loopmix_base::clock::{Moment, Now, SettledClock};
use loopmix_base::config::Role;
use loopmix_crypto::SecureRng;
use loopmix_directory::{Catalog, Request, Response};
use loopmix_protocol::{Descriptor, Epoch, EpochKeys, NodeId, Parameters, Position, Topology};

use super::config::ControlConfig;
use super::late_key::Inquiry;
use super::views::Views;
use crate::dataplane::snapshot::LiveEpoch;
use crate::key_store::{
    Activation, Clearance, KeyChoice, KeyOperation, KeyOutcome, KeysLost, LateKey, Outcome,
};

/// The pause between sweeps of the key folders, and between attempts at a key that failed.
const RETRY: Duration = Duration::from_secs(1);

const HEAD_START: Duration = Duration::from_secs(1);

/// A datagram names its epoch by the lowest byte, so the workers' epochs must be less than 128 apart.
const WORKERS_REACH: u32 = 63;

struct Failure {
    cause: String,
    /// Whether other epochs are likely to fail in the same way.
    is_lasting: bool,
    at: Moment,
}

/// An epoch that is coming into use, or getting new links.
struct Activating {
    routes: Arc<Topology>,
    /// Whether its key is unused, while that is in question. Otherwise the key store is at work.
    inquiry: Option<Inquiry>,
}

pub(super) struct Epochs {
    id: NodeId,
    config: Arc<ControlConfig>,
    /// For the nonces of questions.
    rng: SecureRng,
    live: BTreeMap<Epoch, Arc<LiveEpoch>>,
    /// Whether a live epoch has come, gone or changed its links.
    has_changed: bool,
    failures: BTreeMap<Epoch, Failure>,
    has_adopted: bool,
    activating: Option<Activating>,
    /// Whether a quick operation is under way.
    is_busy: bool,
    /// The public keys of the current and the coming epochs.
    offered: BTreeMap<Epoch, EpochKeys>,
    /// The first epoch of the last offer, and when to read its keys again.
    next_offer: Option<(Epoch, Moment)>,
    /// How long past its end a key without a document is kept.
    grace: Duration,
    erasing_clock: SettledClock,
    /// Whether the directory has borne the clock out since the start.
    is_clock_confirmed: bool,
    /// There is none during a sweep.
    next_sweep: Option<Moment>,
}

impl Epochs {
    pub(super) fn new(id: NodeId, config: Arc<ControlConfig>, rng: SecureRng, now: Now) -> Self {
        let length = config.network.epoch.get();
        Self {
            id,
            config,
            rng,
            live: BTreeMap::new(),
            has_changed: false,
            failures: BTreeMap::new(),
            has_adopted: false,
            activating: None,
            is_busy: false,
            offered: BTreeMap::new(),
            next_offer: None,
            grace: length * Parameters::MOST_GRACE_EPOCHS,
            erasing_clock: SettledClock::believing(length, now),
            is_clock_confirmed: false,
            next_sweep: Some(now.moment),
        }
    }

    pub(super) fn live(&self) -> &BTreeMap<Epoch, Arc<LiveEpoch>> {
        &self.live
    }

    /// The live epochs around the one that is closest to `current`. Others may be live from a time
    /// when the whole network's clocks were wrong.
    pub(super) fn for_workers(&self, current: Epoch) -> Vec<Arc<LiveEpoch>> {
        let closest = self.live.keys().min_by_key(|epoch| epoch.0.abs_diff(current.0));
        let middle = closest.copied().unwrap_or(current);
        let near = self.live.range(middle.minus(WORKERS_REACH)..=middle.plus(WORKERS_REACH));
        near.map(|(_, live)| Arc::clone(live)).collect()
    }

    /// The public keys of the current and the coming epochs, unless they may be about to change.
    pub(super) fn offered(&self) -> Option<&BTreeMap<Epoch, EpochKeys>> {
        (!self.is_busy).then_some(&self.offered)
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

    /// Erases what expired while the node was down, as soon as the directory bears its clock out.
    pub(super) fn check_clock(&mut self, catalog: &Catalog, now: Now) {
        if !self.is_clock_confirmed && catalog.confirms_clock(self.current(now), now) {
            self.is_clock_confirmed = true;
            self.next_sweep = Some(now.moment);
        }
    }

    /// Retires what has expired. Returns whether the live epochs have changed since the last call.
    pub(super) fn advance(&mut self, views: &Views, now: Now) -> bool {
        let views = &views.by_epoch;
        let graces = views.values().map(|view| view.routes.parameters().grace());
        self.grace = graces.max().unwrap_or(self.grace);
        let has_us = |routes: &Topology| routes.node(&self.id).is_some();
        self.failures.retain(|epoch, _| views.get(epoch).is_some_and(|view| has_us(&view.routes)));

        let time = self.erasing_time(now);
        let before = self.live.len();
        self.live.retain(|&epoch, live| time < live.topology.parameters().validity(epoch).end);
        if self.live.len() < before {
            self.has_changed = true;
            self.next_sweep = Some(now.moment);
        }
        std::mem::take(&mut self.has_changed)
    }

    /// The next operation for the key store.
    pub(super) fn poll_operation(&mut self, views: &Views, now: Now) -> Option<KeyOperation> {
        if self.is_busy {
            return None;
        }
        let operation = (self.adopt(now))
            .or_else(|| self.sweep(now))
            .or_else(|| self.activate(views, now))
            .or_else(|| self.offer(now))?;
        self.is_busy = !operation.is_slow();
        Some(operation)
    }

    /// The next question about a late key, with the number of the authority that it is for.
    pub(super) fn poll_request(&mut self, now: Moment) -> Option<(usize, Request)> {
        let inquiry = self.activating.as_mut()?.inquiry.as_mut()?;
        inquiry.poll_request(&self.config.network, &mut self.rng, now)
    }

    pub(super) fn handle_response(
        &mut self,
        authority: usize,
        response: Result<Response>,
        now: Moment,
    ) {
        if let Some(Activating { inquiry: Some(inquiry), .. }) = &mut self.activating {
            inquiry.handle_response(&self.config.network, authority, response, now);
        }
    }

    pub(super) fn handle_outcome(&mut self, KeyOutcome(outcome): KeyOutcome, now: Moment) {
        match outcome {
            Outcome::Activated(live) => return self.finish_activation(live, now),
            Outcome::Adopted(adopted) => adopted.unwrap_or_else(|cause| log::warn!("{cause:#}")),
            Outcome::Prepared(keys) => self.finish_offer(keys),
            Outcome::Erased(erased) => {
                self.next_sweep.get_or_insert(now.plus(RETRY));
                if let Err(cause) = erased {
                    log::error!("an expired key is still stored: {cause:#}");
                }
            }
        }
        self.is_busy = false;
    }

    fn current(&self, now: Now) -> Epoch {
        self.config.network.epoch.epoch_at(now.wall)
    }

    fn adopt(&mut self, now: Now) -> Option<KeyOperation> {
        let is_due = !std::mem::replace(&mut self.has_adopted, true);
        // The next epoch's keys may be valid already, by up to one epoch of clock skew.
        is_due.then(|| KeyOperation::Adopt(self.current(now).plus(2)))
    }

    fn erasing_time(&mut self, now: Now) -> SystemTime {
        self.erasing_clock.read(now).earliest.unwrap_or(now.wall)
    }

    fn sweep(&mut self, now: Now) -> Option<KeyOperation> {
        self.next_sweep.take_if(|due| now.moment >= *due)?;
        let length = self.config.network.epoch;
        let time = self.erasing_time(now);
        let activating = self.activating.as_ref().map(|it| it.routes.epoch());
        // A clock that was wrong at the start has an epoch's time to be put right.
        let has_lasted = now.moment.since(Moment::default()) >= length.get();
        let is_believed = has_lasted || self.is_clock_confirmed;
        Some(KeyOperation::Erase {
            before: if is_believed { length.epoch_at(time - self.grace) } else { Epoch(0) },
            spared: self.live.keys().copied().chain(activating).collect(),
            unused_too: has_lasted,
        })
    }

    /// Reads the keys again each time, so that the authority is never offered one that is lost.
    fn offer(&mut self, now: Now) -> Option<KeyOperation> {
        let current = self.current(now);
        let network = &self.config.network;
        let is_due = self.next_offer.is_none_or(|(of, time)| of != current || now.moment >= time);
        // A key in mid-move is in neither place for an instant.
        if !is_due || self.activating.is_some() || !network.has_authority_url() {
            return None;
        }
        self.next_offer = Some((current, now.moment.plus(network.epoch.polling_interval())));
        self.offered.clear();
        let mut stored = Vec::new();
        for epoch in current.through(current.plus(Descriptor::EPOCHS_AHEAD)) {
            match (self.live.get(&epoch), self.failures.get(&epoch)) {
                (Some(live), _) => _ = self.offered.insert(epoch, live.us.keys),
                (None, Some(lost)) if !lost.is_lasting => stored.push((epoch, KeyChoice::Unused)),
                (None, _) => stored.push((epoch, KeyChoice::Any)),
            }
        }
        Some(KeyOperation::Prepare(stored))
    }

    fn finish_offer(&mut self, stored: Vec<(Epoch, Result<EpochKeys>)>) {
        for (epoch, keys) in stored {
            match keys {
                Ok(keys) => _ = self.offered.insert(epoch, keys),
                Err(cause) => log::error!("no keys for epoch {epoch}: {cause:#}"),
            }
        }
    }

    /// Begins an activation, or resumes one whose inquiry has ended.
    fn activate(&mut self, views: &Views, now: Now) -> Option<KeyOperation> {
        let (routes, clearance) = match &self.activating {
            Some(it) => (Arc::clone(&it.routes), it.inquiry.as_ref()?.clearance()?),
            None => {
                let routes = Arc::clone(self.most_wanted(views, now)?);
                let is_early = now.wall < routes.parameters().validity(routes.epoch()).start;
                (routes, if is_early { Clearance::Early } else { Clearance::Unknown })
            }
        };
        let operation = match self.live.get(&routes.epoch()) {
            Some(live) => KeyOperation::Relink(Arc::clone(live), Arc::clone(&routes)),
            None => KeyOperation::Activate(self.activation(&routes, clearance, now.moment)?.into()),
        };
        self.activating = Some(Activating { routes, inquiry: None });
        Some(operation)
    }

    /// Of the routes that are valid and not in use, those closest to the current epoch.
    fn most_wanted<'a>(&self, views: &'a Views, now: Now) -> Option<&'a Arc<Topology>> {
        let is_wanted = |routes: &&Arc<Topology>| {
            let epoch = routes.epoch();
            let is_resting = |last: &Failure| now.moment < last.at.plus(RETRY);
            // Begun a little early, the filter is ready when the first packet may come.
            let validity = routes.parameters().validity(epoch);
            (validity.start - HEAD_START..validity.end).contains(&now.wall)
                && !self.failures.get(&epoch).is_some_and(is_resting)
                && match self.live.get(&epoch) {
                    Some(live) => !Arc::ptr_eq(&live.topology, routes),
                    None => routes.node(&self.id).is_some(),
                }
        };
        let wanted = views.by_epoch.values().map(|view| &view.routes).filter(is_wanted);
        wanted.min_by_key(|routes| routes.epoch().0.abs_diff(self.current(now).0))
    }

    /// There is none if the routes give this node a place that is not for its role.
    fn activation(
        &mut self,
        routes: &Arc<Topology>,
        clearance: Clearance,
        now: Moment,
    ) -> Option<Activation> {
        let us = routes.node(&self.id)?.clone();
        let role = self.config.role;
        if (us.position == Position::PROVIDER) != (role == Role::Provider) {
            let place = us.position;
            let cause = anyhow!("the topology puts this node in {place}, but its `role` is {role}");
            self.fail(routes.epoch(), &cause, now);
            return None;
        }
        let filter_capacity = self.config.filter_capacity(routes.parameters());
        Some(Activation { routes: Arc::clone(routes), us, filter_capacity, clearance })
    }

    fn finish_activation(&mut self, live: Result<Arc<LiveEpoch>>, now: Moment) {
        let Some(Activating { routes, .. }) = self.activating.take() else { return };
        let epoch = routes.epoch();
        match live {
            Ok(live) => {
                self.live.insert(epoch, live);
                self.failures.remove(&epoch);
                self.has_changed = true;
            }
            Err(cause) => match (cause.downcast_ref(), routes.node(&self.id)) {
                (Some(&LateKey(provenance)), Some(us)) => {
                    let valid_from = routes.parameters().validity(epoch).start;
                    let network = &self.config.network;
                    let inquiry = Inquiry::new(network, us.clone(), valid_from, provenance, now);
                    self.activating = Some(Activating { routes, inquiry: Some(inquiry) });
                }
                _ => self.fail(epoch, &cause, now),
            },
        }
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
}
