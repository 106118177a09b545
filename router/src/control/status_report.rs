//! The control plane's part of the status, its alarms, and the log lines that announce them.

use std::time::Duration;

use loopmix_base::clock::{Moment, Now};
use loopmix_protocol::Epoch;

use super::Control;
use super::load_meter::LoadMeter;
use super::status::{ControlStatus, FilterStatus};
use crate::dataplane::counters::SharedCounters;

/// A node that has just started is not yet expected to have a topology.
const START_UP: Duration = Duration::from_secs(5);

/// The last few places of a filter can stay unused, as workers reserve them a batch at a time.
const FULL: f64 = 0.999;

/// How long a worker's sending may be blocked before the alarm rises.
const SEND_STALL: Duration = Duration::from_secs(1);

const STALLED: &str = "a worker has stalled; check what else runs on its core";

pub(super) struct Reporter {
    /// What the log said last.
    logged: Option<(Epoch, Option<String>)>,
    filter_was_full: bool,
    link_warning: Option<String>,
    /// When the link was last seen down.
    link_down_at: Moment,
    meter: LoadMeter,
}

impl Reporter {
    pub(super) fn new(workers: usize) -> Self {
        Self {
            logged: None,
            filter_was_full: false,
            link_warning: None,
            link_down_at: Moment::default(),
            meter: LoadMeter::new(workers),
        }
    }

    fn log_service(&mut self, epoch: Epoch, problem: Option<String>, now: Moment) {
        let news = (epoch, problem);
        let starting = self.logged.is_none() && now.since(Moment::default()) < START_UP;
        match &news.1 {
            _ if self.logged.as_ref() == Some(&news) => return,
            None => log::info!("serving epoch {epoch}"),
            Some(_) if starting => return,
            Some(problem) => log::error!("not forwarding in epoch {epoch}: {problem}"),
        }
        self.logged = Some(news);
    }

    fn log_link(&mut self, warning: &Option<String>) {
        if *warning != self.link_warning {
            warning.iter().for_each(|warning| log::warn!("{warning}"));
            self.link_warning.clone_from(warning);
        }
    }

    fn log_filter(&mut self, full: bool) {
        if full && !self.filter_was_full {
            log::error!(
                "a replay filter is full, so its epoch's new packets are refused; raise \
                 `dataplane.max_rate`"
            );
        }
        self.filter_was_full = full;
    }
}

impl Control {
    /// Why the node takes no part in the current epoch.
    fn epoch_problem(&self, current: Epoch, now: Now) -> Option<String> {
        let live = self.epochs.live().get(&current);
        let failure = self.epochs.failure(current).filter(|_| live.is_none());
        let view = self.views.by_epoch.get(&current);
        let Some((view, document)) = view.and_then(|view| Some((view, view.document.as_ref()?)))
        else {
            return Some(
                failure.map_or_else(|| self.catalog.why_missing(current, now), Into::into),
            );
        };
        Some(match (document.node(&self.id), live, failure) {
            (Some(_), Some(live), _) if view.lists(&live.us) => return None,
            (_, _, Some(failure)) => failure.into(),
            (Some(_), None, _) => "its key is being prepared".into(),
            (Some(_), Some(_), _) => {
                "it has lost the keys that the topology lists; the node rejoins by itself at the next epoch".into()
            }
            (None, ..) => match self.uploaders.unfit() {
                Some(why) => format!("the topology does not list this node, because {why}"),
                None => "the topology does not list this node".into(),
            },
        })
    }

    /// Names the first worker whose send ring does not move although the link is up.
    fn send_stall(&self, now: Moment) -> Option<String> {
        if now.since(self.reporter.link_down_at) < SEND_STALL {
            return None;
        }
        let is_stuck = |worker: &SharedCounters| {
            Duration::from_millis(worker.send_blocked_millis.get()) >= SEND_STALL
        };
        let worker = self.workers.iter().position(is_stuck)?;
        Some(format!(
            "the driver takes no packets from worker {worker}; check the link, `dmesg` and \
             `ethtool -S` for pause frames"
        ))
    }

    fn worker_stall(&self) -> Option<String> {
        self.forwarders.is_stalled().then(|| STALLED.into())
    }

    fn host_problem(&self, now: Moment) -> Option<String> {
        self.link.problem.clone().or_else(|| self.send_stall(now))
    }

    /// What the authorities should know to be wrong with this node.
    pub(super) fn fault(&self, current: Epoch, now: Moment) -> Option<String> {
        self.worker_stall()
            .or_else(|| self.epochs.fault(current).map(String::from))
            .or_else(|| self.host_problem(now))
    }

    /// Why the node does not serve.
    fn problem(&self, current: Epoch, now: Now) -> Option<String> {
        let problem = self
            .worker_stall()
            .or_else(|| self.epoch_problem(current, now))
            .or_else(|| self.host_problem(now.moment))?;
        let [admission, posting] = [true, false].map(|it| self.uploaders.problems(it));
        Some(Vec::from_iter(admission.chain([problem]).chain(posting)).join("; "))
    }

    fn warnings(&self, is_serving: bool) -> Vec<String> {
        let unfit = self.uploaders.unfit().filter(|_| is_serving);
        let unfit =
            unfit.map(|why| format!("an authority would leave this node out, because {why}"));
        let [admission, posting] = [true, false].map(|it| self.uploaders.problems(it));
        [self.catalog.problem(), unfit, self.link.warning.clone(), self.last_hop.warning.clone()]
            .into_iter()
            .flatten()
            .chain(admission)
            .chain(posting)
            .collect()
    }

    fn fullest_filter(&self) -> FilterStatus {
        let fills = self.live_epochs().map(|live| FilterStatus::of(&live.filter));
        fills.max_by(|a, b| a.fill.total_cmp(&b.fill)).unwrap_or_default()
    }

    /// Logs what has gone wrong, or come right, since the last call.
    pub(super) fn log_changes(&mut self, current: Epoch, now: Now) {
        if self.link.problem.is_some() {
            self.reporter.link_down_at = now.moment;
        }
        self.reporter.log_service(current, self.problem(current, now), now.moment);
        self.reporter.log_link(&self.link.warning);
        self.reporter.log_filter(self.fullest_filter().fill >= FULL);
    }

    /// Its part of the node's status. Asking changes nothing that the node does. Loads and recent
    /// lateness are measured between calls that are at least a second apart.
    pub fn status(&mut self, now: Now) -> ControlStatus {
        self.reporter.meter.advance(&self.workers, now.moment);
        let current = self.config.network.epoch.epoch_at(now.wall);
        let problem = self.problem(current, now);
        let filter = self.fullest_filter();
        let loops = self.loops.status();
        let alarms = ControlStatus::ALARMS.iter().zip([
            problem.is_some(),
            loops.summary.alarm,
            filter.fill >= FULL,
            self.last_hop.is_failing,
            self.forwarders.is_stalled(),
            self.send_stall(now.moment).is_some(),
        ]);
        let epoch_end = self.config.network.epoch.end_of(current);
        let documents = self.catalog.documents();
        let us = documents.values().find_map(|topology| topology.node(&self.id));
        ControlStatus {
            name: us.map(|us| us.name.clone()),
            layer: us.map(|us| us.position.0),
            uptime_seconds: now.moment.since(Moment::default()).as_secs(),
            epoch: current.0,
            next_epoch_seconds: epoch_end.duration_since(now.wall).unwrap_or_default().as_secs(),
            live_epochs: self.epochs.live().keys().map(|epoch| epoch.0).collect(),
            topology_until: self
                .catalog
                .within_reach(current)
                .next_back()
                .map(|(epoch, _)| epoch.0),
            format: documents
                .get(&current)
                .map(|topology| topology.parameters().format.to_string()),
            link_v1_nodes: documents
                .get(&current)
                .map(|topology| topology.names_on_first_version())
                .unwrap_or_default(),
            serving: problem.is_none(),
            warnings: self.warnings(problem.is_none()),
            problem,
            alarms: alarms.filter(|(_, up)| *up).map(|(name, _)| name.to_string()).collect(),
            recent_lateness_us: self.reporter.meter.lateness.clone(),
            loops,
            filter,
            loads: self.reporter.meter.loads.clone(),
        }
    }
}
