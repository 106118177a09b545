//! Checks whether a host is ready for a node, and gives commands that fix what is not.
//!
//! `host` and `nic` read the settings. The checks are functions of what they read, so tests can
//! run them on hardware that the test machine lacks.

use std::path::{Path, PathBuf};

use anyhow::Result;
use loopmix_base::config::{ConfigFile, Role};
use loopmix_base::disk::DirLock;
use loopmix_base::sockets::control_socket::{self, Common};
use loopmix_node::{BackendChoice, HostRequirements, NodeConfig, Status};

use super::finding::Report;
use super::finding::{Finding, quoted};
use super::host::Host;
use super::nic::Nic;
use super::{host_checks, keys, memory_checks, nic_checks};

/// The input to the checks: a node's requirements, and the state of its host.
pub(super) struct Case {
    pub(super) needs: HostRequirements,
    pub(super) host: Host,
    /// The interface that the node's packets use, if that is known.
    pub(super) nic: Option<Nic>,
    pub(super) config: PathBuf,
    /// If the node is running, the XDP program and some of the memory in use are the node's own.
    pub(super) is_running: bool,
    /// The running node's status, if this user may ask for it.
    pub(super) status: Option<Status>,
}

/// Checks the host for the process that `config` describes, or else for a mix with the default
/// settings. With `interface`, a node is taken to run xdp there.
pub(crate) fn examine(config: Option<&ConfigFile>, interface: Option<&str>) -> Result<Report> {
    let mut findings = Vec::new();
    match config.map(ConfigFile::role).transpose()? {
        Some(Role::Authority | Role::Client) => findings.push(host_checks::clock(&Host::clock())),
        _ => findings.extend(examine_node(config.unwrap_or(&typical_mix()), interface)?),
    }
    findings.extend(config.map(keys::check).transpose()?);
    Ok(Report::new(findings))
}

fn examine_node(config: &ConfigFile, interface: Option<&str>) -> Result<Vec<Finding>> {
    let mut needs = NodeConfig::from_file(config)?.host_requirements();
    if let Some(name) = interface {
        needs.backend = BackendChoice::Xdp;
        needs.interface = Some(name.into());
    }
    let (nic, no_nic) = match Nic::read(&needs) {
        Ok(nic) => (Some(nic), None),
        Err(finding) => (None, Some(finding)),
    };
    let host = Host::read(&needs);
    let state_dir = config.state_dir()?;
    let is_running = DirLock::is_held(&state_dir);
    let status = control_socket::ask(&state_dir, &Common::Status).ok();
    let case = Case { needs, host, nic, config: config.path().into(), is_running, status };
    Ok(case.findings().into_iter().chain(no_nic).collect())
}

pub(super) fn typical_mix() -> ConfigFile {
    let text = format!(
        "role = 'mix'\nlisten = '[::]:7400'\n[network]\nauthority_key = '{:064}'\nmirrors = ['.']",
        0
    );
    ConfigFile::draft(Path::new("config.toml"), &text)
}

impl Case {
    pub(super) fn findings(&self) -> Vec<Finding> {
        let mut findings = host_checks::all(self);
        findings.extend(memory_checks::all(self));
        findings.extend(self.nic.iter().flat_map(|nic| nic_checks::all(self, nic)));
        findings
    }

    pub(super) fn is_xdp(&self) -> bool {
        self.needs.interface.is_some()
    }

    pub(super) fn workers(&self) -> usize {
        let xdp_nic = self.nic.as_ref().filter(|_| self.is_xdp());
        self.needs.worker_count(xdp_nic.map(|nic| &nic.device))
    }

    /// Each worker's core. Empty if the workers are not pinned.
    pub(super) fn worker_cores(&self) -> Vec<usize> {
        self.needs.cores.iter().copied().cycle().take(self.workers()).collect()
    }

    /// A fix that opens the config in an editor, with `change` as a comment.
    pub(super) fn edit(&self, change: &str) -> String {
        format!("editor {}  # {change}", quoted(self.config.display()))
    }
}
