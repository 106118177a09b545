//! Runs the paper's topology in this process: real nodes and clients, on loopback ports.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use loopmix_authority::{Authority, AuthorityConfig};
use loopmix_base::config::Span;
use loopmix_client::{Client, ClientConfig};
use loopmix_crypto::Format;
use loopmix_node::{Node, NodeConfig, Status};
use loopmix_protocol::{EpochLength, Rate};
use loopmix_setup::Loopback;
use tempfile::TempDir;

use crate::Observer;
use crate::forward::router::scratch_folder;
use crate::observer::check_interrupt;
use crate::wait::wait_until;

const MIXES: usize = 6;
const PROVIDERS: usize = 4;

/// The size and traffic of one network. Rates are in packets a second.
#[derive(Clone, Copy)]
pub(super) struct Setting {
    pub(super) clients: u16,
    pub(super) mean_delay: Duration,
    pub(super) format: Format,
    pub(super) node_loops: f64,
    /// Payload, loops and drops.
    pub(super) client_rates: [f64; 3],
}

/// Fields drop in order, so everything stops before its files go.
pub(super) struct Network {
    pub(super) clients: Vec<Client>,
    nodes: Vec<Node>,
    _authority: Authority,
    _scratch: TempDir,
}

impl Network {
    /// Returns once every client is connected.
    pub(super) fn start(setting: Setting, observer: &dyn Observer) -> Result<Self> {
        loopmix_os::privileges::allow_open_files()?;
        let scratch = scratch_folder()?;
        let (base_port, _claim) = Loopback::free_ports(11)?;
        let Setting {
            clients,
            mean_delay,
            format,
            node_loops,
            client_rates: [payload, loops, drops],
        } = setting;
        let plan = Loopback {
            authorities: 1,
            layers: 3,
            mixes_per_layer: 2,
            providers: 4,
            clients,
            epoch: Span(EpochLength::DEFAULT.get()),
            mean_delay: Span(mean_delay),
            loop_rate: Rate::try_from(node_loops).map_err(anyhow::Error::msg)?,
            format,
            base_port,
        };
        let traffic = format!(
            "payload_rate = {payload}\nloop_rate = {loops}\ndrop_rate = {drops}\npull_interval = \"2s\"\npull_size = 8\n"
        );
        let names = plan.write_with(scratch.path(), &traffic, 10)?;
        let configs =
            Vec::from_iter(names.iter().map(|name| scratch.path().join(name).join("config.toml")));
        let (nodes, clients) = configs[1..].split_at(MIXES + PROVIDERS);

        let start_node = |config: &PathBuf| Node::start(NodeConfig::load(config)?);
        let nodes = nodes.iter().map(start_node).collect::<Result<_>>()?;
        let _authority = Authority::start(AuthorityConfig::load(&configs[0])?)?;
        let mut network = Self { clients: Vec::new(), nodes, _authority, _scratch: scratch };
        let timeout = Duration::from_secs(120);
        wait_until("the nodes", timeout, || {
            Ok(network.nodes.iter().all(|node| node.status().serving))
        })?;
        let documents = fs::canonicalize(configs[0].with_file_name("state/topology"))?;
        for config in clients {
            check_interrupt(observer)?;
            // The clients read the topology from disk. They share one address, so fetching it
            // would exceed the authority's rate limit.
            let text = fs::read_to_string(config)?
                .replace("authority = ", &format!("mirrors = [{documents:?}]\n# "));
            fs::write(config, text)?;
            network.clients.push(Client::start(ClientConfig::load(config)?)?);
            observer.progress("starting clients", network.clients.len(), clients.len());
        }
        let connected = || {
            check_interrupt(observer)
                .map(|()| network.clients.iter().all(|client| client.status().serving))
        };
        wait_until("the clients", timeout, || {
            std::thread::sleep(Duration::from_millis(200));
            connected()
        })?;
        Ok(network)
    }

    pub(super) fn mixes(&self) -> Vec<Status> {
        self.nodes[..MIXES].iter().map(Node::status).collect()
    }

    pub(super) fn dropped(&self) -> u64 {
        self.nodes.iter().flat_map(|node| node.status().dropped.into_values()).sum()
    }
}

impl Drop for Network {
    /// Stops the clients in parallel, since each takes a moment.
    fn drop(&mut self) {
        std::thread::scope(|scope| {
            for client in self.clients.drain(..) {
                scope.spawn(|| drop(client));
            }
        });
    }
}
