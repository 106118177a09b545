//! The authority's state: it answers HTTP requests, and signs each document when that is ready.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use loopmix_clock::{Moment, Stopwatch, WallClock};
use loopmix_config::Role;
use loopmix_disk::key_file;
use loopmix_http::server::{MAX_BODY_BYTES, Method, Request, Response, StatusCode};
use loopmix_protocol::link::Version;
use loopmix_protocol::{Epoch, NodeId, Position, Topology};
use serde::{Deserialize, Serialize};

use super::AuthorityConfig;
use super::archive::Archive;
use super::config::Member;
use super::descriptor_table::{Decision, DescriptorTable, Refusal, silence};
use super::recovery::{self, Recovery};

/// The state of a running authority.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct AuthorityStatus {
    /// `authority`.
    pub role: String,
    /// The key that nodes pin, in hex.
    pub identity: String,
    /// The current epoch by its clock.
    pub epoch: u32,
    /// Whether that epoch has a document.
    pub serving: bool,
    /// The last epoch that it has signed.
    pub topology_until: Option<u32>,
    /// Why the next document is held back.
    pub problem: Option<String>,
    /// `layer_cut_off`, if more than half of a layer is silent.
    pub alarms: Vec<String>,
    /// Which layers those are, and their silent nodes.
    pub warnings: Vec<String>,
    /// Whether each admitted node is posting descriptors.
    pub nodes: BTreeMap<String, bool>,
    /// The packet format of the current epoch, if that has a document.
    pub format: Option<String>,
    /// The nodes whose release cannot follow the parameters in the config.
    pub too_old: Vec<String>,
    /// The nodes that announce only version 1 of the link formats.
    pub link_v1_nodes: Vec<String>,
}

pub(super) struct AuthorityState {
    id: NodeId,
    config: AuthorityConfig,
    descriptor_table: DescriptorTable,
    archive: Archive,
    recovery: Recovery,
    clock: WallClock,
    stopwatch: Stopwatch,
    problem: Option<String>,
    /// The problem that the log last had, and when to repeat it.
    logged: Option<(String, Moment)>,
}

impl AuthorityState {
    pub(super) fn open(config: AuthorityConfig, clock: WallClock) -> Result<Self> {
        let identity = key_file::read_identity(config.state_dir())?;
        let id = identity.id();
        let mut archive = Archive::open(config.state_dir(), identity)?;
        recovery::ask_mirrors(&config, &mut archive, config.parameters.epoch.epoch_at(clock.now()));
        archive.check_compatible(&config.parameters)?;
        let stopwatch = Stopwatch::start();
        let descriptor_table = DescriptorTable::new(id, stopwatch.now());
        Ok(Self {
            id,
            config,
            descriptor_table,
            archive,
            recovery: Recovery::new(),
            clock,
            stopwatch,
            problem: None,
            logged: None,
        })
    }

    pub(super) fn reload(&mut self, config: AuthorityConfig) -> Result<()> {
        ensure!(
            (config.listen(), config.state_dir(), config.user())
                == (self.config.listen(), self.config.state_dir(), self.config.user()),
            "`listen`, `state_dir` and `user` change only with a restart"
        );
        self.archive.check_compatible(&config.parameters)?;
        log::info!("reloaded the config: {} nodes are admitted", config.members.len());
        self.config = config;
        Ok(())
    }

    pub(super) fn body_limit(&self, path: &str) -> usize {
        if self.recovery.is_upload(path) { Topology::MAX_BYTES } else { MAX_BODY_BYTES }
    }

    pub(super) fn answer(&mut self, request: &Request) -> Response {
        let name = request.path.strip_prefix('/').and_then(|name| name.strip_suffix(".topology"));
        let document = name.and_then(|number| self.archive.document(Epoch(number.parse().ok()?)));
        match (&request.method, document) {
            (&Method::POST, _) if request.path == "/descriptors" => self.take(&request.body),
            (&Method::POST, _) if self.recovery.is_upload(&request.path) => {
                self.recover(&request.body)
            }
            (&Method::GET | &Method::HEAD, Some(document)) => {
                Response::text(StatusCode::OK, document.to_vec())
                    .with_header("cache-control", "public, max-age=604800, immutable")
            }
            _ => Response::text(
                StatusCode::NOT_FOUND,
                "not found; this authority has GET /EPOCH.topology and POST /descriptors\n",
            ),
        }
    }

    fn take(&mut self, descriptor: &[u8]) -> Response {
        let wall = self.clock.now();
        let now = self.stopwatch.now();
        match self.descriptor_table.post(&self.config, descriptor, wall, now) {
            Ok(id) => {
                let current = self.config.parameters.epoch.epoch_at(wall);
                let held = self.descriptor_table.documents(&id);
                let wanted = self.recovery.ask(id, held, &self.archive, current, now);
                let request = wanted.map(|wanted| format!("{wanted}\n")).unwrap_or_default();
                Response::text(StatusCode::OK, format!("accepted\n{request}"))
            }
            Err(refusal @ Refusal::NotAdmitted(_)) => {
                Response::text(StatusCode::FORBIDDEN, format!("{refusal}\n"))
            }
            Err(refusal) => Response::text(StatusCode::BAD_REQUEST, format!("{refusal}\n")),
        }
    }

    fn recover(&mut self, document: &[u8]) -> Response {
        match self.archive.recover(document) {
            Ok(()) => Response::text(StatusCode::OK, "accepted\n"),
            Err(cause) => Response::text(StatusCode::BAD_REQUEST, format!("{cause:#}\n")),
        }
    }

    /// Signs whatever is ready.
    pub(super) fn tick(&mut self) {
        self.problem = self.publish().err().map(|cause| format!("{cause:#}"));
        let now = self.stopwatch.now();
        let interval = self.config.parameters.epoch.polling_interval();
        let Some(problem) = &self.problem else {
            self.logged = None;
            return;
        };
        if self.logged.as_ref().is_none_or(|(last, again)| last != problem || now >= *again) {
            // Just after a start, the nodes have simply not posted yet.
            let starting = now.since(Moment::default()) < 2 * interval;
            log::log!(if starting { log::Level::Info } else { log::Level::Error }, "{problem}");
            self.logged = Some((problem.clone(), now.plus(2 * interval)));
        }
    }

    fn publish(&mut self) -> Result<()> {
        let wall = self.clock.now();
        let now = self.stopwatch.now();
        let current = self.config.parameters.epoch.epoch_at(wall);
        if self.recovery.is_pending(&self.archive, now) {
            return Ok(());
        }
        // A recovered document may be the first to show what the network's constants are.
        self.archive.check_compatible(&self.config.parameters)?;
        let first = self.archive.last_signed().map_or(current, |last| last.plus(1).max(current));
        for epoch in first.through(current.plus(self.config.epochs_ahead())) {
            let nodes = match self.descriptor_table.decide(
                &self.config,
                epoch,
                self.archive.latest(),
                wall,
                now,
            ) {
                Decision::Wait => break,
                Decision::HoldBack(position) => {
                    anyhow::bail!("holding back epoch {epoch}: {}", self.why_short(position))
                }
                Decision::Sign(nodes) => nodes,
                Decision::SignWithUnfit(position, nodes) => {
                    let why = self.why_short(position);
                    log::error!("epoch {epoch} cannot wait, so it lists unfit nodes: {why}");
                    nodes
                }
            };
            let listed = nodes.len();
            let admitted = self.config.members.len();
            self.archive.publish(&Topology::new(epoch, self.config.parameters.clone(), nodes)?)?;
            self.archive.forget_expired(wall);
            log::info!("published epoch {epoch} with {listed} of {admitted} admitted nodes");
        }
        Ok(())
    }

    fn why_short(&self, position: Position) -> String {
        let is_posting = |member: &Member| {
            member.position == position
                && self.descriptor_table.is_present(&self.config, &member.id, self.stopwatch.now())
        };
        let too_old = names(self.too_old().filter(|member| member.position == position));
        match self.cut_off(position) {
            Some(warning) if self.config.members.iter().any(is_posting) => warning,
            _ if too_old.is_empty() => format!("no node of {position} is posting"),
            _ => format!("{position} has only nodes too old for the parameters; upgrade {too_old}"),
        }
    }

    fn cut_off(&self, position: Position) -> Option<String> {
        let silent = self.descriptor_table.cut_off(&self.config, position, self.stopwatch.now());
        (!silent.is_empty()).then(|| {
            format!(
                "more than half of {position} is silent, which may be an attack; \
                 take out of the config any that are gone for good: {}",
                names(silent.into_iter())
            )
        })
    }

    fn too_old(&self) -> impl Iterator<Item = &Member> {
        let is_too_old =
            |member: &&Member| self.descriptor_table.is_too_old(&self.config, &member.id);
        self.config.members.iter().filter(is_too_old)
    }

    pub(super) fn status(&self) -> AuthorityStatus {
        let epoch = self.config.parameters.epoch.epoch_at(self.clock.now());
        let now = self.stopwatch.now();
        let present = |id| self.descriptor_table.is_present(&self.config, id, now);
        let is_on_v1 = |member: &&Member| {
            self.descriptor_table.link_version(&member.id) == Some(Version::FIRST)
        };
        // Just after a start, the nodes have simply not posted yet.
        let has_listened = now.since(Moment::default()) >= silence(&self.config);
        let layers = Position::all(self.config.parameters.layers).filter(|_| has_listened);
        let warnings = Vec::from_iter(layers.filter_map(|position| self.cut_off(position)));
        AuthorityStatus {
            alarms: Vec::from_iter(warnings.first().map(|_| "layer_cut_off".into())),
            warnings,
            link_v1_nodes: self
                .config
                .members
                .iter()
                .filter(is_on_v1)
                .map(|m| m.name.clone())
                .collect(),
            role: Role::Authority.to_string(),
            identity: self.id.to_string(),
            epoch: epoch.0,
            serving: self.archive.document(epoch).is_some(),
            topology_until: self.archive.last_signed().map(|epoch| epoch.0),
            problem: self.problem.clone(),
            nodes: self.config.members.iter().map(|m| (m.name.clone(), present(&m.id))).collect(),
            format: self.archive.parameters(epoch).map(|parameters| parameters.format.to_string()),
            too_old: self.too_old().map(|member| member.name.clone()).collect(),
        }
    }
}

fn names<'a>(members: impl Iterator<Item = &'a Member>) -> String {
    Vec::from_iter(members.map(|member| member.name.as_str())).join(", ")
}
