//! Checks whether a host is ready for a node, and gives commands that fix what is not.
//!
//! `host` and `nic` read the settings. The checks are functions of what they read, so tests can
//! run them on hardware that the test machine lacks.

mod finding;
mod host;
mod host_checks;
mod keys;
mod memory_checks;
mod nic;
mod nic_checks;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};

use anyhow::Result;
use loopmix_config::{ConfigFile, Role};
use loopmix_disk::DirLock;
use loopmix_router::{BackendChoice, HostRequirements, NodeConfig, Status};
use loopmix_sockets::control_socket::{self, Common};

pub use self::finding::Report;
use self::finding::{Finding, quoted};
use self::host::Host;
use self::nic::Nic;

/// The input to the checks: a node's requirements, and the state of its host.
struct Case {
    needs: HostRequirements,
    host: Host,
    /// The interface that the node's packets use, if that is known.
    nic: Option<Nic>,
    config: PathBuf,
    /// If the node is running, the XDP program and some of the memory in use are the node's own.
    is_running: bool,
    /// The running node's status, if this user may ask for it.
    status: Option<Status>,
}

/// Checks the host for the process that `config` describes, or else for a mix with the default
/// settings. With `interface`, a node is taken to run xdp there.
pub fn examine(config: Option<&ConfigFile>, interface: Option<&str>) -> Result<Report> {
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

fn typical_mix() -> ConfigFile {
    let text = format!(
        "role = 'mix'\nlisten = '[::]:7400'\n[network]\nauthority_key = '{:064}'\nmirrors = ['.']",
        0
    );
    ConfigFile::draft(Path::new("config.toml"), &text)
}

impl Case {
    fn findings(&self) -> Vec<Finding> {
        let mut findings = host_checks::all(self);
        findings.extend(memory_checks::all(self));
        findings.extend(self.nic.iter().flat_map(|nic| nic_checks::all(self, nic)));
        findings
    }

    fn is_xdp(&self) -> bool {
        self.needs.interface.is_some()
    }

    fn workers(&self) -> usize {
        let xdp_nic = self.nic.as_ref().filter(|_| self.is_xdp());
        self.needs.worker_count(xdp_nic.map(|nic| &nic.device))
    }

    /// Each worker's core. Empty if the workers are not pinned.
    fn worker_cores(&self) -> Vec<usize> {
        self.needs.cores.iter().copied().cycle().take(self.workers()).collect()
    }

    /// A fix that opens the config in an editor, with `change` as a comment.
    fn edit(&self, change: &str) -> String {
        format!("editor {}  # {change}", quoted(self.config.display()))
    }
}
