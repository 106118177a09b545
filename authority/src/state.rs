//! The authority's state: it answers HTTP requests, and signs each document when that is ready.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use loopmix_clock::{Moment, Stopwatch, WallClock};
use loopmix_config::Role;
use loopmix_disk::key_file;
use loopmix_http::server::{Method, Request, Response, StatusCode};
use loopmix_protocol::link::Version;
use loopmix_protocol::{Epoch, NodeId, Position, Topology};
use serde::{Deserialize, Serialize};

use super::AuthorityConfig;
use super::archive::Archive;
use super::config::Member;
use super::descriptor_table::{Decision, DescriptorTable, Refusal};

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
        let stopwatch = Stopwatch::start();
        let archive = Archive::open(config.state_dir(), identity)?;
        archive.check_compatible(&config.parameters)?;
        let descriptor_table = DescriptorTable::new(id, stopwatch.now());
        Ok(Self {
            id,
            config,
            descriptor_table,
            archive,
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

    pub(super) fn answer(&mut self, request: &Request) -> Response {
        let name = request.path.strip_prefix('/').and_then(|name| name.strip_suffix(".topology"));
        let document = name.and_then(|number| self.archive.document(Epoch(number.parse().ok()?)));
        match (&request.method, document) {
            (&Method::POST, _) if request.path == "/descriptors" => self.take(&request.body),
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
        match self.descriptor_table.post(
            &self.config,
            descriptor,
            self.clock.now(),
            self.stopwatch.now(),
        ) {
            Ok(()) => Response::text(StatusCode::OK, "accepted\n"),
            Err(refusal @ Refusal::NotAdmitted(_)) => {
                Response::text(StatusCode::FORBIDDEN, format!("{refusal}\n"))
            }
            Err(refusal) => Response::text(StatusCode::BAD_REQUEST, format!("{refusal}\n")),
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
        let first = self.archive.last_signed().map_or(current, |last| last.plus(1).max(current));
        for epoch in first.through(current.plus(self.config.epochs_ahead())) {
            let nodes = match self.descriptor_table.decide(&self.config, epoch, wall, now) {
                Decision::Wait => break,
                Decision::HoldBack(position) => {
                    anyhow::bail!("holding back epoch {epoch}: {}", self.why_empty(position))
                }
                Decision::Sign(nodes) => nodes,
                Decision::SignWithUnfit(position, nodes) => {
                    let why = self.why_empty(position);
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

    fn why_empty(&self, position: Position) -> String {
        let too_old = self.too_old().filter(|member| member.position == position);
        match Vec::from_iter(too_old.map(|member| member.name.as_str())).join(", ") {
            names if names.is_empty() => format!("no node of {position} is posting"),
            names => {
                format!("{position} has only nodes too old for the parameters; upgrade {names}")
            }
        }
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
        AuthorityStatus {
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
