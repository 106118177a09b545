//! The control plane's part of the status, its alarms, and the log lines that announce them.

use std::time::Duration;

use loopmix_base::clock::{Moment, Now};
use loopmix_protocol::Epoch;

use super::Control;
use super::descriptor_uploader::Outcome;
use super::load_meter::LoadMeter;
use super::status::{ControlStatus, FilterStatus, LastHopHealth};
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

    fn log_service(&mut self, epoch: Epoch, problem: &Option<String>, now: Moment) {
        let news = Some((epoch, problem.clone()));
        let starting = self.logged.is_none() && now.since(Moment::default()) < START_UP;
        match problem {
            _ if news == self.logged => return,
            None => log::info!("serving epoch {epoch}"),
            Some(_) if starting => return,
            Some(problem) => log::error!("not forwarding in epoch {epoch}: {problem}"),
        }
        self.logged = news;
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
    /// Why the node takes no part in the current epoch. `unfit` is what an authority says of it.
    fn epoch_problem(&self, current: Epoch, unfit: Option<&str>) -> Option<String> {
        let live = self.epochs.live().get(&current);
        let failure = self.epochs.failure(current).filter(|_| live.is_none());
        let view = self.views.by_epoch.get(&current);
        let Some((view, document)) = view.and_then(|view| Some((view, view.document.as_ref()?)))
        else {
            return Some(failure.map_or_else(
                || {
                    self.directory
                        .catalog()
                        .why_missing(current, Now::read(self.stopwatch, &self.clock))
                },
                Into::into,
            ));
        };
        Some(match (document.node(&self.epochs.id()), live, failure) {
            (Some(_), Some(live), _) if view.lists(&live.us) => return None,
            (_, _, Some(failure)) => failure.into(),
            (Some(_), None, _) => "its key is being prepared".into(),
            (Some(_), Some(_), _) => {
                "it has lost the keys that the topology lists; the node rejoins by itself at the next epoch".into()
            }
            (None, ..) => match unfit {
                Some(why) => format!("the topology does not list this node, because {why}"),
                None => "the topology does not list this node".into(),
            },
        })
    }

    /// Names the first worker whose send ring does not move although the link is up.
    fn send_stall(&self, workers: &[SharedCounters], now: Moment) -> Option<String> {
        if now.since(self.reporter.link_down_at) < SEND_STALL {
            return None;
        }
        let is_stuck = |worker: &SharedCounters| {
            Duration::from_millis(worker.send_blocked_millis.get()) >= SEND_STALL
        };
        let worker = workers.iter().position(is_stuck)?;
        Some(format!(
            "the driver takes no packets from worker {worker}; check the link, `dmesg` and \
             `ethtool -S` for pause frames"
        ))
    }

    /// Also returns the fault that the authorities should know of, if there is one.
    pub(super) fn report(
        &mut self,
        current: Epoch,
        outcomes: &[Outcome],
        workers: &[SharedCounters],
        last_hop: LastHopHealth,
    ) -> (ControlStatus, Option<String>) {
        let now = self.stopwatch.now();
        let documents = self.directory.catalog().documents().clone();
        let problems = |awaits_admission| {
            let alike = outcomes.iter().filter(|it| it.awaits_admission == awaits_admission);
            Vec::from_iter(alike.filter_map(|outcome| outcome.problem.clone()))
        };
        let [admission, posting] = [true, false].map(problems);
        let unfit = outcomes.iter().find_map(|outcome| outcome.unfit.as_deref());
        let link = self.backend.link_health();
        if link.problem.is_some() {
            self.reporter.link_down_at = now;
        }
        let send_stall = self.send_stall(workers, now);
        let stall = self.forwarders.is_stalled().then(|| STALLED.to_owned());
        let host_problem = link.problem.or(send_stall.clone());
        let fault = self.epochs.fault(current).map(String::from);
        let fault = stall.clone().or(fault).or(host_problem.clone());
        let problem = stall.or(self.epoch_problem(current, unfit)).or(host_problem);
        let problem =
            problem.map(|problem| [&admission[..], &[problem], &posting].concat().join("; "));
        let unfit = unfit.filter(|_| problem.is_none());
        let unfit =
            unfit.map(|why| format!("an authority would leave this node out, because {why}"));
        let fills = self.epochs.live().values().map(|live| FilterStatus::of(&live.filter));
        let filter = fills.max_by(|a, b| a.fill.total_cmp(&b.fill)).unwrap_or_default();
        self.reporter.log_service(current, &problem, now);
        self.reporter.log_link(&link.warning);
        self.reporter.log_filter(filter.fill >= FULL);

        let loops = self.loops.status();
        let alarms = ControlStatus::ALARMS.iter().zip([
            problem.is_some(),
            loops.summary.alarm,
            filter.fill >= FULL,
            last_hop.is_failing || self.store_writer.is_stalled(),
            self.forwarders.is_stalled(),
            send_stall.is_some(),
        ]);
        let epoch_end = self.config.network.epoch.end_of(current);
        let us = documents.values().find_map(|topology| topology.node(&self.epochs.id()));
        self.reporter.meter.advance(workers, now);
        let status = ControlStatus {
            name: us.map(|us| us.name.clone()),
            layer: us.map(|us| us.position.0),
            uptime_seconds: now.since(Moment::default()).as_secs(),
            epoch: current.0,
            next_epoch_seconds: epoch_end
                .duration_since(self.clock.now())
                .unwrap_or_default()
                .as_secs(),
            live_epochs: self.epochs.live().keys().map(|epoch| epoch.0).collect(),
            topology_until: documents.keys().next_back().map(|epoch| epoch.0),
            format: documents
                .get(&current)
                .map(|topology| topology.parameters().format.to_string()),
            link_v1_nodes: documents
                .get(&current)
                .map(|topology| topology.names_on_first_version())
                .unwrap_or_default(),
            serving: problem.is_none(),
            problem,
            warnings: [self.directory.catalog().problem(), unfit, link.warning, last_hop.warning]
                .into_iter()
                .flatten()
                .chain(admission)
                .chain(posting)
                .collect(),
            alarms: alarms.filter(|(_, up)| *up).map(|(name, _)| name.to_string()).collect(),
            recent_lateness_us: self.reporter.meter.lateness.clone(),
            loops,
            filter,
            loads: self.reporter.meter.loads.clone(),
        };
        (status, fault)
    }
}
