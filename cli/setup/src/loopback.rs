//! Writes the configs and keys of a test network on loopback, with a folder for each process.

use std::net::{Ipv4Addr, TcpListener, UdpSocket};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use loopmix_base::config::{ConfigFile, FILE_NAME, Span};
use loopmix_base::disk::key_file;
use loopmix_client::ClientConfig;
use loopmix_crypto::{Format, SecureRng};
use loopmix_directory::AuthorityEntry;
use loopmix_node::NodeConfig;
use loopmix_protocol::{Identity, Parameters, Quorum, Rate};

use crate::draft::{BadSetup, Draft, admission};

/// The first authority has the base port, and the nodes those after it. Further authorities have
/// those numbers too, since they listen on TCP and nodes on UDP.
const MAX_NODES: usize = 99;

/// The replay filter capacity to allow for each such client, in tags a second.
const FAST_TRAFFIC_TAGS: u32 = 100;

/// The size and parameters of a test network on loopback.
#[derive(Debug, clap::Args)]
pub struct Loopback {
    /// How many authorities; a majority of them must sign each list of nodes
    #[arg(long, value_name = "N", default_value = "1")]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=Quorum::MAX_AUTHORITIES as i64))]
    pub authorities: u8,
    /// How many layers of mixes; a packet passes through one mix in each
    #[arg(long, value_name = "N", default_value = "3")]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=10))]
    pub layers: u8,
    /// How many mixes in each layer
    #[arg(long, value_name = "N", default_value = "2")]
    pub mixes_per_layer: u8,
    /// How many providers, the nodes that serve clients and keep their mail
    #[arg(long, value_name = "N", default_value = "2")]
    pub providers: u8,
    /// How many clients; they are spread evenly over the providers
    #[arg(long, value_name = "N", default_value = "2")]
    #[arg(value_parser = clap::value_parser!(u16).range(..=1000))]
    pub clients: u16,
    /// The epoch length: how often the nodes' keys change
    #[arg(long, value_name = "DURATION", default_value = "20m")]
    pub epoch: Span,
    /// The mean time for which each node holds a packet
    #[arg(long, value_name = "DURATION", default_value = "50ms")]
    pub mean_delay: Span,
    /// How many loops (packets to itself, as cover and to detect loss) each node sends a second
    #[arg(long, value_name = "RATE", default_value = "10")]
    pub loop_rate: Rate,
    /// The packet format: sphinx, or the faster but unaudited kem
    #[arg(long, default_value_t)]
    pub format: Format,
    /// The first authority's port; nodes take the next UDP ports, and other authorities the next TCP ports
    #[arg(long, value_name = "PORT", default_value = "7400")]
    pub base_port: u16,
}

struct Member {
    name: String,
    layer: Option<u8>,
    identity: Identity,
}

impl Loopback {
    /// Client rates above the defaults, so that a 5 KB message takes about a second.
    pub const FAST_TRAFFIC: &str = "payload_rate = 20\nloop_rate = 4\ndrop_rate = 2\npull_interval = \"200ms\"\npull_size = 12\n";

    /// Writes the network into `root`, and returns the names of the folders made.
    pub fn write(&self, root: &Path) -> Result<Vec<String>> {
        self.write_with(root, Self::FAST_TRAFFIC, FAST_TRAFFIC_TAGS)
    }

    /// Like [`write`](Self::write), with `traffic` as the lines under `[parameters.clients]`. The
    /// replay filters get room for `tags` packets a second from each client.
    pub fn write_with(&self, root: &Path, traffic: &str, tags: u32) -> Result<Vec<String>> {
        self.write_from(root, traffic, tags, &mut SecureRng::new())
    }

    /// Like [`write_with`](Self::write_with), with identities drawn from `rng`.
    pub fn write_from(
        &self,
        root: &Path,
        traffic: &str,
        tags: u32,
        rng: &mut SecureRng,
    ) -> Result<Vec<String>> {
        let nodes = self.nodes(rng)?;
        let name = |n| if n == 1 { "authority".into() } else { format!("authority-{n}") };
        let authorities =
            Vec::from_iter((1..=self.authorities).map(|n| Member::new(name(n), None, rng)));
        let pins = self.pins(&authorities);
        let mut drafts = Vec::new();
        for (offset, authority) in (0..).zip(&authorities) {
            let text = self.authority_config(offset, &pins, &nodes, traffic);
            drafts.push(Draft::new(&root.join(&authority.name), text)?);
        }
        // Size the replay filters for twice the loops that all nodes send during a loop alarm.
        let loops = (8.0 * self.loop_rate.get() * nodes.len() as f64) as u32;
        let max_rate = 2000 + loops + tags * u32::from(self.clients);
        for (offset, node) in (1..).zip(&nodes) {
            let text = self.node_config(node, offset, max_rate, &pins);
            drafts.push(Draft::new(&root.join(&node.name), text)?);
        }

        let providers = nodes.iter().filter(|node| node.layer.is_none()).cycle();
        let mut clients = Vec::new();
        let mut accounts = Vec::new();
        for (number, provider) in (1..=self.clients).zip(providers) {
            let client = Member::new(format!("client-{number}"), None, rng);
            let network = self.network_section(&pins);
            let text = format!(
                "role = \"client\"\nprovider = \"{}\"\n\n{network}",
                provider.identity.id()
            );
            drafts.push(Draft::new(&root.join(&client.name), text)?);
            accounts.push((client.name.clone(), provider.name.clone()));
            clients.push(client);
        }

        let members: Vec<_> = authorities.into_iter().chain(nodes).chain(clients).collect();
        for taken in members.iter().map(|member| root.join(&member.name)) {
            ensure!(!taken.exists(), "{} exists; choose another folder", taken.display());
        }
        for (draft, member) in drafts.iter().zip(&members) {
            draft.make_folder()?;
            key_file::create_identity(&draft.state_dir(), &member.identity)?;
            draft.write()?;
        }
        let config = |name: &str| ConfigFile::read(&root.join(name).join(FILE_NAME));
        for (client, provider) in accounts {
            let key = ClientConfig::from_file(&config(&client)?)?.account_key()?;
            NodeConfig::users_of(&config(&provider)?)?.add(&client, &key)?;
        }
        Ok(members.into_iter().map(|member| member.name).collect())
    }

    /// Finds `count` consecutive free ports below Linux's ephemeral range, and returns the first.
    /// While the returned listener is open, other callers skip these ports.
    pub fn free_ports(count: u16) -> Result<(u16, TcpListener)> {
        let claim = |base: u16| {
            let claim = TcpListener::bind((Ipv4Addr::LOCALHOST, base - 1)).ok()?;
            TcpListener::bind((Ipv4Addr::LOCALHOST, base)).ok()?;
            let is_free = |port| UdpSocket::bind((Ipv4Addr::LOCALHOST, port)).is_ok();
            (base..base + count).all(is_free).then_some((base, claim))
        };
        (7600..12_000).step_by(MAX_NODES + 2).find_map(claim).context("no loopback ports are free")
    }

    fn nodes(&self, rng: &mut SecureRng) -> Result<Vec<Member>, BadSetup> {
        if [self.layers, self.mixes_per_layer, self.providers].contains(&0) {
            return Err(BadSetup("a network needs at least one layer, mix and provider".into()));
        }
        let count = usize::from(self.layers) * usize::from(self.mixes_per_layer)
            + usize::from(self.providers);
        if count > MAX_NODES {
            return Err(BadSetup(format!("{count} nodes are more than the limit of {MAX_NODES}")));
        }
        let further_ports = count.max(usize::from(self.authorities).saturating_sub(1)) as u16;
        if self.base_port == 0 || self.base_port.checked_add(further_ports).is_none() {
            let highest = u16::MAX - further_ports;
            return Err(BadSetup(format!("--base-port must be from 1 to {highest}")));
        }
        let mixes = |layer| {
            (1..=self.mixes_per_layer).map(move |n| (format!("mix-{layer}-{n}"), Some(layer)))
        };
        let providers = (1..=self.providers).map(|n| (format!("provider-{n}"), None));
        let places = (1..=self.layers).flat_map(mixes).chain(providers);
        Ok(places.map(|(name, layer)| Member::new(name, layer, rng)).collect())
    }

    /// The lines of a config that name the `authorities`.
    fn pins(&self, authorities: &[Member]) -> String {
        let pin = |(offset, authority): (u16, &Member)| {
            (
                format!("http://127.0.0.1:{}", self.base_port + offset),
                authority.identity.id().to_string(),
            )
        };
        AuthorityEntry::to_toml(&Vec::from_iter((0..).zip(authorities).map(pin)))
    }

    fn authority_config(&self, offset: u16, pins: &str, nodes: &[Member], traffic: &str) -> String {
        let Self { layers, epoch, mean_delay, loop_rate, format, .. } = self;
        let port = self.base_port + offset;
        let pins = if self.authorities > 1 { pins } else { "" };
        let mut text = format!(
            "role = \"authority\"\nlisten = \"127.0.0.1:{port}\"\n{pins}\n[parameters]\n\
             epoch = \"{epoch}\"\nlayers = {layers}\nformat = \"{format}\"\n\
             mean_delay = \"{mean_delay}\"\nloop_rate = {}\n",
            loop_rate.get()
        );
        text += &format!("\n[parameters.clients]\n{traffic}");
        for node in nodes {
            text += &format!("\n{}", admission(&node.name, &node.identity.id(), node.layer));
        }
        text
    }

    fn node_config(&self, node: &Member, offset: u16, max_rate: u32, pins: &str) -> String {
        let role = if node.layer.is_some() { "mix" } else { "provider" };
        let text = format!(
            "role = \"{role}\"\nlisten = \"127.0.0.1:{}\"\nruntime_dir = \"run\"\n\n{}",
            self.base_port + offset,
            self.network_section(pins),
        );
        text + &format!("\n[dataplane]\npin = false\nmax_rate = {max_rate}\n")
    }

    fn network_section(&self, pins: &str) -> String {
        let mut text = format!("[network]\n{pins}epoch = \"{}\"\n", self.epoch);
        let mut parameters = Parameters::default();
        parameters.layers = self.layers;
        if parameters.path_hops() > parameters.geometry.hops() {
            text += &format!("header_hops = {}\n", parameters.path_hops());
        }
        text
    }
}

impl Member {
    fn new(name: String, layer: Option<u8>, rng: &mut SecureRng) -> Self {
        Self { name, layer, identity: Identity::generate(rng) }
    }
}
