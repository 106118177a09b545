//! The control plane: it tells the workers what is true, and never makes them wait.
//!
//! It does no I/O and reads no clock. A driver gives it inputs and performs its [`ControlAction`]s.

mod action;
pub(crate) mod config;
mod descriptor_uploader;
mod epochs;
mod late_key;
mod load_meter;
mod loops;
pub(crate) mod status;
mod status_report;
#[cfg(test)]
mod tests;
mod uploaders;
mod views;
mod watchdog;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use loopmix_base::clock::{Moment, Now};
use loopmix_base::config::Role;
use loopmix_crypto::SecureRng;
use loopmix_directory::{Catalog, Response};
use loopmix_protocol::{Epoch, Health, Identity, KeyName, NodeId};
use rand::RngExt;

use self::action::Asker;
pub use self::action::{ControlAction, Ticket};
use self::config::ControlConfig;
use self::descriptor_uploader::{News, UploadAction};
use self::epochs::Epochs;
use self::loops::{LoopGenerator, Loops};
use self::status::LastHopHealth;
use self::status_report::Reporter;
use self::uploaders::Uploaders;
use self::views::Views;
use self::watchdog::Watchdog;
use crate::dataplane::backend::LinkHealth;
use crate::dataplane::counters::SharedCounters;
use crate::dataplane::loop_channel::ControlLoopChannel;
use crate::dataplane::snapshot::{LiveEpoch, Mode, Snapshot};
use crate::key_store::KeyOutcome;

/// The time between two looks at what wakes nobody: returned loops, heartbeats and the wall clock.
const TURN: Duration = Duration::from_millis(50);

/// Beyond the longest delay, what is still held is stuck behind a dead link.
const DRAIN_SLACK: Duration = Duration::from_secs(2);

/// A node's epochs and keys, its descriptors, its loops and its alarms.
///
/// The [`Moment`]s that it is given are those of its workers, and count from the node's start.
pub struct Control {
    id: NodeId,
    config: Arc<ControlConfig>,
    workers: Vec<SharedCounters>,
    catalog: Arc<Catalog>,
    link: LinkHealth,
    last_hop: LastHopHealth,
    views: Views,
    epochs: Epochs,
    uploaders: Uploaders,
    loops: Loops,
    reporter: Reporter,
    /// Watches the workers.
    forwarders: Watchdog,
    /// When to give up on what is still held, once the node drains.
    drain_deadline: Option<Moment>,
    /// The mode and the current epoch, as the workers were last told them.
    published: Option<(Mode, Epoch)>,
    next_hops: Vec<SocketAddr>,
    next_turn: Moment,
    /// Whether there may be something to do before the next time-out.
    is_awake: bool,
    /// Whether the keys, the documents or the epoch may differ from what the uploaders have.
    has_news: bool,
}

impl Control {
    /// The control plane of the workers that have these counters.
    pub fn new(
        config: ControlConfig,
        identity: Identity,
        workers: &[SharedCounters],
        rng: &mut SecureRng,
        now: Now,
    ) -> Self {
        let id = identity.id();
        let config = Arc::new(config);
        let mut fork = || SecureRng::from_seed(rng.random());
        let generator = LoopGenerator::new(config.kernel, config.network.geometry, fork());
        Self {
            id,
            catalog: Arc::default(),
            link: LinkHealth::default(),
            last_hop: LastHopHealth::default(),
            views: Views::default(),
            epochs: Epochs::new(id, Arc::clone(&config), fork(), now),
            uploaders: Uploaders::new(&config, identity),
            loops: Loops::new(&config.loops, generator),
            reporter: Reporter::new(workers.len()),
            forwarders: Watchdog::default(),
            drain_deadline: None,
            published: None,
            next_hops: Vec::new(),
            next_turn: now.moment,
            is_awake: true,
            has_news: true,
            config,
            workers: workers.into(),
        }
    }

    /// The epochs whose packets the node takes.
    pub fn live_epochs(&self) -> impl Iterator<Item = &Arc<LiveEpoch>> + Clone {
        self.epochs.live().values()
    }

    /// Where the workers send to, by the last snapshot.
    pub fn next_hops(&self) -> &[SocketAddr] {
        &self.next_hops
    }

    /// Takes what the directory has now. That is cheap if it has the same documents as before.
    pub fn handle_catalog(&mut self, catalog: &Arc<Catalog>) {
        if Arc::ptr_eq(catalog, &self.catalog) {
            return;
        }
        let before = std::mem::replace(&mut self.catalog, Arc::clone(catalog));
        if !before.revisions().keys().eq(catalog.revisions().keys()) {
            self.update_views();
            self.has_news = true;
        }
    }

    /// Takes the state of the interface. It is looked at in the next turn.
    pub fn handle_link_health(&mut self, link: LinkHealth) {
        self.link = link;
    }

    /// Takes what a provider says of itself.
    pub fn handle_last_hop_health(&mut self, last_hop: LastHopHealth) {
        self.last_hop = last_hop;
    }

    /// Takes the outcome of a [`ControlAction::Request`].
    pub fn handle_response(&mut self, ticket: Ticket, response: Result<Response>, now: Now) {
        match ticket.0 {
            Asker::Uploader(index) => {
                self.uploaders.handle_response(index, response, now);
                self.update_views();
            }
            Asker::LateKey(authority) => {
                self.epochs.handle_response(authority, response, now.moment);
            }
        }
        self.is_awake = true;
    }

    /// Takes the outcome of a [`ControlAction::ReadDocument`].
    pub fn handle_document(&mut self, ticket: Ticket, document: Result<Option<Vec<u8>>>, now: Now) {
        if let Asker::Uploader(index) = ticket.0 {
            self.uploaders.handle_document(index, document, now.moment);
        }
        self.is_awake = true;
    }

    /// Takes the outcome of a [`ControlAction::Keys`].
    pub fn handle_key_outcome(&mut self, outcome: KeyOutcome, now: Now) {
        self.epochs.handle_outcome(outcome, now.moment);
        self.has_news = true;
        self.is_awake = true;
    }

    /// Stops intake. Each worker then ends once its last packet has left, and the driver ends the
    /// node after the last of them. If that takes too long, there is a [`ControlAction::Stop`].
    pub fn handle_drain(&mut self, now: Now) {
        let deadline = now.moment.plus(self.epochs.longest_delay() + DRAIN_SLACK);
        self.drain_deadline.get_or_insert(deadline);
        self.is_awake = true;
    }

    /// The next thing to do. Call it until there is none, after each input and at each time-out.
    /// Loops go through the workers' `channels`, without an action.
    pub fn poll_action(
        &mut self,
        channels: &mut [ControlLoopChannel],
        now: Now,
    ) -> Option<ControlAction> {
        if !self.is_awake && now.moment < self.poll_timeout() {
            return None;
        }
        let action = self.next_action(channels, now);
        self.is_awake = action.is_some();
        action
    }

    /// When to poll again.
    pub fn poll_timeout(&self) -> Moment {
        self.uploaders.poll_timeout().map_or(self.next_turn, |post| post.min(self.next_turn))
    }

    /// The order matters: the workers know an epoch before they get its loops, and the authorities
    /// are told of keys that have just been read.
    fn next_action(
        &mut self,
        channels: &mut [ControlLoopChannel],
        now: Now,
    ) -> Option<ControlAction> {
        let current = self.config.network.epoch.epoch_at(now.wall);
        if let Some(end) = self.end(now.moment) {
            return Some(ControlAction::Stop(end));
        }
        self.epochs.check_clock(&self.catalog, now);
        if self.epochs.advance(&self.views, now) || self.published != Some((self.mode(), current)) {
            return Some(self.publish(current));
        }
        if let Some(operation) = self.epochs.poll_operation(&self.views, now) {
            return Some(ControlAction::Keys(operation));
        }
        if let Some((authority, request)) = self.epochs.poll_request(now.moment) {
            return Some(ControlAction::Request(Ticket(Asker::LateKey(authority)), request));
        }
        if now.moment >= self.next_turn {
            self.take_turn(channels, current, now.moment);
            if self.published != Some((self.mode(), current)) {
                return Some(self.publish(current));
            }
        }
        self.log_changes(current, now);
        self.announce(current, now.moment);
        let (index, action) = self.uploaders.poll_action(now)?;
        let ticket = Ticket(Asker::Uploader(index));
        Some(match action {
            UploadAction::Request(request) => ControlAction::Request(ticket, request),
            UploadAction::Read(id) => ControlAction::ReadDocument(ticket, id),
        })
    }

    fn update_views(&mut self) {
        let lists = self.uploaders.candidates();
        self.views.update(self.catalog.revisions(), lists, &self.config.network.quorum);
        self.is_awake = true;
    }

    /// How the node ends, if it is to end now.
    fn end(&self, now: Moment) -> Option<Result<()>> {
        if self.drain_deadline.is_some_and(|deadline| now > deadline) {
            log::warn!("stopping with packets that could not be sent");
            return Some(Ok(()));
        }
        let is_hopeless = self.forwarders.is_hopeless();
        is_hopeless.then(|| Err(anyhow!("a worker has been stalled for half a minute")))
    }

    fn mode(&self) -> Mode {
        match (self.drain_deadline, self.loops.halt()) {
            (Some(_), halted) => Mode::Draining { halted },
            (None, true) => Mode::Halted,
            (None, false) => Mode::Forwarding,
        }
    }

    fn publish(&mut self, current: Epoch) -> ControlAction {
        let mode = self.mode();
        let epochs = self.epochs.for_workers(current);
        self.next_hops = epochs.iter().flat_map(|epoch| epoch.next_hop_addresses()).collect();
        self.next_hops.sort();
        self.next_hops.dedup();
        self.published = Some((mode, current));
        self.has_news = true;
        ControlAction::Publish(Snapshot { mode, epochs, current: Some(current) })
    }

    fn take_turn(&mut self, channels: &mut [ControlLoopChannel], current: Epoch, now: Moment) {
        self.next_turn = now.plus(TURN);
        // A draining node's workers end, and turn its loops away. Neither must look like a fault.
        let is_draining = self.drain_deadline.is_some();
        if !is_draining {
            self.forwarders.listen(self.workers.iter().map(|it| it.heartbeat.get()));
            self.loops.settle(channels, now);
        }
        let us = self.epochs.live().get(&current).filter(|_| !is_draining).map(|live| &live.us);
        self.loops.send(self.views.by_epoch.get(&current).zip(us), channels, now);
    }

    /// Gives the uploaders what the authorities are to know.
    fn announce(&mut self, current: Epoch, now: Moment) {
        let Some(keys) = self.epochs.offered() else { return };
        let fault = self.fault(current, now);
        if keys.is_empty() && fault.is_none() {
            // They cannot be read while the first one is being brought into use.
            return;
        }
        let health = Health {
            is_provider: self.config.role == Role::Provider,
            geometry: self.config.network.geometry,
            fault: fault.map(|fault| fault.chars().take(Health::MAX_FAULT).collect()),
            self_test: self.loops.self_test(),
            failing: self.loops.failing().clone(),
        };
        if !std::mem::take(&mut self.has_news) && self.uploaders.health() == Some(&health) {
            return;
        }
        let documents = Vec::from_iter(self.catalog.revisions().keys().copied());
        self.uploaders.update(News {
            keys: keys.clone(),
            in_use: self.live_epochs().map(|live| KeyName::of(&live.us.keys)).collect(),
            is_eager: documents.iter().all(|id| id.epoch != current),
            documents,
            health,
        });
    }
}
