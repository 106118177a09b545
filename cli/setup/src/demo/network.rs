//! Starts and queries the demo's processes, which run in a temporary folder.

use std::net::TcpListener;

use anyhow::{Context, Result};
use loopmix_base::sockets::control_socket::{self, Common};
use loopmix_client::remote::Remote;
use loopmix_client::{Address, ClientConfig};
use loopmix_crypto::Format;
use loopmix_node::Status;
use loopmix_protocol::Parameters;
use tempfile::TempDir;

use crate::{Loopback, ProcessSet};

/// The authority's port, and one for each node.
const PORTS: u16 = 9;

pub(super) struct DemoClient {
    pub(super) name: String,
    pub(super) address: Address,
    pub(super) remote: Remote,
    started: bool,
}

/// Fields drop in order, so the processes end before their folder is removed.
pub(super) struct DemoNetwork {
    processes: ProcessSet,
    pub(super) clients: Vec<DemoClient>,
    nodes: Vec<String>,
    plan: Loopback,
    /// Keeps another demo from choosing the same ports.
    _claim: TcpListener,
    dir: TempDir,
}

impl DemoNetwork {
    /// Starts every member except the client at index `offline`.
    pub(super) fn open(format: Format, offline: usize) -> Result<Self> {
        let dir = tempfile::Builder::new().prefix("loopmix-demo-").tempdir();
        let dir = dir.context("cannot make a temporary folder; set TMPDIR")?;
        let (base_port, claim) = Loopback::free_ports(PORTS)?;
        let defaults = Parameters::default();
        let plan = Loopback {
            authorities: 1,
            layers: 3,
            mixes_per_layer: 2,
            providers: 2,
            clients: 3,
            epoch: loopmix_base::config::Span(defaults.epoch.get()),
            mean_delay: loopmix_base::config::Span(defaults.mean_delay),
            loop_rate: defaults.loop_rate,
            format,
            base_port,
        };
        let names = plan.write(dir.path())?;
        let processes = ProcessSet::new(dir.path(), |name, line| log::debug!("{name}: {line}"));
        let mut network =
            Self { processes, clients: Vec::new(), nodes: Vec::new(), plan, _claim: claim, dir };
        for name in names {
            if name.starts_with("client") {
                let config = ClientConfig::load(
                    network.dir.path().join(&name).join(loopmix_base::config::FILE_NAME),
                )?;
                let address = config.address()?;
                let remote = Remote::new(&config);
                network.clients.push(DemoClient { name, address, remote, started: false });
            } else {
                network.processes.start(&name)?;
                if name != "authority" {
                    network.nodes.push(name);
                }
            }
        }
        for client in (0..network.clients.len()).filter(|&client| client != offline) {
            network.start_client(client)?;
        }
        Ok(network)
    }

    pub(super) fn description(&self) -> String {
        let Loopback { layers, mixes_per_layer, providers, clients, format, .. } = self.plan;
        format!(
            "an authority, {layers} layers of {mixes_per_layer} mixes, {providers} providers and \
             {clients} clients on loopback, with {format} packets"
        )
    }

    /// Starts a client, unless it is started already. Returns whether it did so.
    pub(super) fn start_client(&mut self, client: usize) -> Result<bool> {
        let DemoClient { name, started, .. } = &mut self.clients[client];
        if std::mem::replace(started, true) {
            return Ok(false);
        }
        self.processes.start(name).map(|()| true)
    }

    pub(super) fn supervise(&mut self) -> Result<()> {
        self.processes.supervise().map(drop)
    }

    pub(super) fn is_ready(&self) -> bool {
        let connected = |client: &DemoClient| {
            !client.started || client.remote.status().is_ok_and(|s| s.serving)
        };
        self.clients.iter().all(connected)
            && self.node_statuses().is_ok_and(|all| all.iter().all(|s| s.serving))
    }

    /// The first reason that any member gives for not serving.
    pub(super) fn why_not_ready(&self) -> String {
        let nodes = self.node_statuses().into_iter().flatten().map(|status| status.problem);
        let clients = self
            .clients
            .iter()
            .flat_map(|client| client.remote.status())
            .map(|status| status.problem);
        nodes.chain(clients).flatten().next().unwrap_or("a process does not answer".into())
    }

    pub(super) fn node_statuses(&self) -> Result<Vec<Status>> {
        let ask =
            |name| control_socket::ask(&self.dir.path().join(name).join("state"), &Common::Status);
        self.nodes.iter().map(ask).collect()
    }
}
