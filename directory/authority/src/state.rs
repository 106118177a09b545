//! All that the authority knows, and keeping its view of the nodes up to date.

mod routes;
mod signing;
mod status;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use anyhow::{Result, ensure};
use bytes::Bytes;
use loopmix_base::clock::{Moment, Now, SettledClock, TimeBounds};
use loopmix_crypto::SecureRng;
use loopmix_protocol::{Epoch, NodeId, Position};

pub use self::status::{AuthorityStatus, NodeHealth};
use crate::archive::Archive;
use crate::assessment::{Assessment, Evidence, Unfit};
use crate::ballot::Knowledge;
use crate::config::{AuthorityConfig, Peer};
use crate::descriptor_table::DescriptorTable;
use crate::key_log::KeyLog;
use crate::probation::Probation;
use crate::recovery::Recovery;
use crate::schedule::{self, Step};
use crate::storage::{Storage, Stored};
use crate::time::Time;

const SHORTEST_TICK: Duration = Duration::from_millis(100);
const LONGEST_TICK: Duration = Duration::from_secs(2);

/// With nothing to sign, it still looks this seldom, since a reload or a step of the clock can change that.
const IDLE_TICKS: u32 = 5;

/// Assessing takes time for each node, so news from many nodes must not cause it as many times.
const ASSESSMENT_GAP_PER_NODE: Duration = Duration::from_millis(2);

pub(crate) struct AuthorityState {
    config: AuthorityConfig,
    table: DescriptorTable,
    key_log: KeyLog,
    pub(crate) archive: Archive,
    recovery: Recovery,
    /// There is none until it listens.
    clock: Option<SettledClock>,
    assessment: Assessment,
    /// When that was made, and from what.
    assessed: Option<(Moment, Inputs)>,
    /// When each provider was last seen fit.
    last_fit: HashMap<NodeId, Moment>,
    probation: Probation,
    /// What the other authorities can fetch, of this round and the one before.
    messages: BTreeMap<(u64, Step), Bytes>,
    /// What was wrong with each of them in the last round, by its place in the quorum.
    peer_problems: BTreeMap<usize, String>,
    /// What has gone wrong so far in this round, and what did in the last.
    round_problem: Option<String>,
    problem: Option<String>,
    /// The problem that the log last had, and when to repeat it.
    logged: Option<(String, Moment)>,
}

/// It differs whenever an assessment might, other than by a node's falling silent.
#[derive(Clone, Copy, PartialEq)]
struct Inputs {
    descriptors: u64,
    documents: u64,
    epoch: Epoch,
}

impl AuthorityState {
    pub(crate) fn new(
        config: AuthorityConfig,
        stored: Stored,
        storage: Box<dyn Storage>,
        rng: &mut SecureRng,
    ) -> Result<Self> {
        let id = stored.identity.id();
        let archive = Archive::new(stored, storage, config.quorum(id)?);
        Ok(Self {
            config,
            table: DescriptorTable::new(id, Moment::default()),
            key_log: KeyLog::default(),
            archive,
            recovery: Recovery::new(rng),
            clock: None,
            assessment: Assessment::default(),
            assessed: None,
            last_fit: HashMap::new(),
            probation: Probation::default(),
            messages: BTreeMap::new(),
            peer_problems: BTreeMap::new(),
            round_problem: None,
            problem: None,
            logged: None,
        })
    }

    pub(crate) fn reload(&mut self, config: AuthorityConfig) -> Result<()> {
        ensure!(
            (config.listen(), config.state_dir(), config.user())
                == (self.config.listen(), self.config.state_dir(), self.config.user()),
            "`listen`, `state_dir` and `user` change only with a restart"
        );
        self.archive.check_compatible(&config.parameters)?;
        let quorum = config.quorum(self.archive.key())?;
        log::info!("reloaded the config: {} nodes are admitted", config.members.len());
        if quorum != *self.archive.quorum() {
            self.peer_problems.clear();
        }
        self.archive.set_quorum(quorum);
        self.config = config;
        self.assessed = None;
        Ok(())
    }

    pub(crate) fn config(&self) -> &AuthorityConfig {
        &self.config
    }

    pub(crate) fn peers(&self) -> Vec<Peer> {
        self.config.peers(self.archive.key())
    }

    /// How long a lone authority may wait before it looks for something to sign.
    pub(crate) fn tick_length(&self, time: Time) -> Duration {
        if self.archive.in_force(self.current(time)).is_none() {
            return SHORTEST_TICK.max(self.assessment_gap());
        }
        let length = self.config.parameters.epoch;
        let tick = (length.revision_lead() / 16).clamp(SHORTEST_TICK, LONGEST_TICK);
        if schedule::due(&self.config, &self.archive, time.wall).is_empty() {
            schedule::until_more_is_due(length, time.wall).min(tick * IDLE_TICKS)
        } else {
            tick
        }
    }

    /// Takes a reading of the clock, and says between which times the true one lies.
    pub(crate) fn watch_clock(&mut self, time: Time) -> TimeBounds {
        self.archive.marks.set_horizon(self.current(time).plus(self.config.epochs_ahead()));
        let now = Now { moment: time.now, wall: time.wall };
        let probation = self.config.parameters.epoch.get();
        self.clock.get_or_insert_with(|| SettledClock::believing(probation, now)).read(now)
    }

    /// Nodes may share a wrong clock with it, so their descriptors do not show that it is right.
    fn forget_expired(&mut self, time: Time) {
        let has_lasted = time.uptime() >= self.config.parameters.epoch.get();
        if let Some(earliest) = self.watch_clock(time).earliest.filter(|_| has_lasted) {
            self.archive.forget_expired(earliest);
        }
    }

    fn assessment_gap(&self) -> Duration {
        ASSESSMENT_GAP_PER_NODE * self.config.members.len() as u32
    }

    fn current(&self, time: Time) -> Epoch {
        self.config.parameters.epoch.epoch_at(time.wall)
    }

    fn inputs(&self, time: Time) -> Inputs {
        let epoch = self.current(time);
        Inputs { descriptors: self.table.changes, documents: self.archive.changes, epoch }
    }

    /// Assesses the nodes again, if that could make a difference and has not just been done.
    fn refresh(&mut self, time: Time) {
        let is_fresh = self.assessed.is_some_and(|(at, inputs)| {
            let age = time.now.since(at);
            age < self.assessment_gap()
                || (inputs == self.inputs(time)
                    && age < self.config.parameters.epoch.polling_interval() / 2)
        });
        if !is_fresh {
            self.assess(time);
        }
    }

    fn assess(&mut self, time: Time) {
        let current = self.current(time);
        let assessment = self.assessment.next(&Evidence {
            config: &self.config,
            table: &self.table,
            listed: self.archive.up_to(current),
            is_running: self.archive.in_force(current).is_some(),
            time,
        });
        for member in &self.config.members {
            let unfit = assessment.unfit(&member.id);
            log_change(&member.name, self.assessment.unfit(&member.id), unfit);
            if unfit.is_none() && member.position == Position::PROVIDER {
                self.last_fit.insert(member.id, time.now);
            }
        }
        self.assessment = assessment;
        self.assessed = Some((time.now, self.inputs(time)));
        let mut probation = std::mem::take(&mut self.probation);
        probation.update(&self.knowledge(time), self.archive.identity());
        self.probation = probation;
    }

    fn knowledge(&self, time: Time) -> Knowledge<'_> {
        let Self { config, table, assessment, archive, last_fit, .. } = self;
        Knowledge { config, table, assessment, archive, last_fit, time }
    }
}

/// Being silent or untested is how every node starts, and not worth a line.
fn log_change(name: &str, before: Option<&Unfit>, now: Option<&Unfit>) {
    let notable = |unfit: &&Unfit| !matches!(unfit, Unfit::Silent | Unfit::Untested(_));
    match (before.filter(notable), now) {
        (Some(_), None) => log::info!("{name} is fit again"),
        (before, Some(now)) if notable(&now) && before.map(Unfit::code) != Some(now.code()) => {
            log::warn!("{name} is unfit: {now}");
        }
        _ => {}
    }
}
