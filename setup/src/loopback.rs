//! Writes the configs and keys of a test network on loopback, with a folder for each process.

use std::net::{Ipv4Addr, TcpListener, UdpSocket};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use loopmix_client::ClientConfig;
use loopmix_config::{ConfigFile, Span};
use loopmix_crypto::{Format, SecureRng};
use loopmix_disk::key_file;
use loopmix_protocol::{Identity, NodeId, Parameters, Rate};
use loopmix_router::NodeConfig;

use crate::draft::{BadSetup, CONFIG_FILE, Draft, admission};

/// The authority has the base port, and the nodes those after it.
const MAX_NODES: usize = 99;

/// Client rates above the defaults, so that a 5 KB message takes about a second.
const FAST_TRAFFIC: &str =
    "payload_rate = 20\nloop_rate = 4\ndrop_rate = 2\npull_interval = \"200ms\"\npull_size = 12\n";

/// The replay filter capacity to allow for each such client, in tags a second.
const FAST_TRAFFIC_TAGS: u32 = 100;

/// The size and parameters of a test network on loopback.
#[derive(Debug, clap::Args)]
pub struct Loopback {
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
    /// The authority's port; the nodes take the next ones
    #[arg(long, value_name = "PORT", default_value = "7400")]
    pub base_port: u16,
}

struct Member {
    name: String,
    layer: Option<u8>,
    identity: Identity,
}

impl Loopback {
    /// Writes the network into `root`, and returns the names of the folders made.
    pub fn write(&self, root: &Path) -> Result<Vec<String>> {
        self.write_with(root, FAST_TRAFFIC, FAST_TRAFFIC_TAGS)
    }

    /// Like [`write`](Self::write), with `traffic` as the lines under `[parameters.clients]`. The
    /// replay filters get room for `tags` packets a second from each client.
    pub fn write_with(&self, root: &Path, traffic: &str, tags: u32) -> Result<Vec<String>> {
        let mut rng = SecureRng::new();
        let authority = Member::new("authority".into(), None, &mut rng);
        let nodes = self.nodes(&mut rng)?;
        let mut drafts =
            vec![Draft::new(&root.join(&authority.name), self.authority_config(&nodes, traffic))?];
        // Size the replay filters for twice the loops that all nodes send during a loop alarm.
        let loops = (8.0 * self.loop_rate.get() * nodes.len() as f64) as u32;
        let max_rate = 2000 + loops + tags * u32::from(self.clients);
        for (offset, node) in (1..).zip(&nodes) {
            let text = self.node_config(node, offset, max_rate, &authority.identity.id());
            drafts.push(Draft::new(&root.join(&node.name), text)?);
        }

        let providers = nodes.iter().filter(|node| node.layer.is_none()).cycle();
        let mut clients = Vec::new();
        let mut accounts = Vec::new();
        for (number, provider) in (1..=self.clients).zip(providers) {
            let client = Member::new(format!("client-{number}"), None, &mut rng);
            let network = self.network_section(&authority.identity.id());
            let text = format!(
                "role = \"client\"\nprovider = \"{}\"\n\n{network}",
                provider.identity.id()
            );
            drafts.push(Draft::new(&root.join(&client.name), text)?);
            accounts.push((client.name.clone(), provider.name.clone()));
            clients.push(client);
        }

        let members: Vec<_> = [authority].into_iter().chain(nodes).chain(clients).collect();
        for taken in members.iter().map(|member| root.join(&member.name)) {
            ensure!(!taken.exists(), "{} exists; choose another folder", taken.display());
        }
        for (draft, member) in drafts.iter().zip(&members) {
            draft.make_folder()?;
            key_file::create_identity(&draft.state_dir(), &member.identity)?;
            draft.write()?;
        }
        let config = |name: &str| ConfigFile::read(&root.join(name).join(CONFIG_FILE));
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
        if self.base_port == 0 || self.base_port.checked_add(count as u16).is_none() {
            return Err(BadSetup(format!("--base-port must be from 1 to {}", 65_535 - count)));
        }
        let mixes = |layer| {
            (1..=self.mixes_per_layer).map(move |n| (format!("mix-{layer}-{n}"), Some(layer)))
        };
        let providers = (1..=self.providers).map(|n| (format!("provider-{n}"), None));
        let places = (1..=self.layers).flat_map(mixes).chain(providers);
        Ok(places.map(|(name, layer)| Member::new(name, layer, rng)).collect())
    }

    fn authority_config(&self, nodes: &[Member], traffic: &str) -> String {
        let Self { layers, epoch, mean_delay, loop_rate, format, base_port, .. } = self;
        let mut text = format!(
            "role = \"authority\"\nlisten = \"127.0.0.1:{base_port}\"\n\n[parameters]\n\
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

    fn node_config(&self, node: &Member, offset: u16, max_rate: u32, authority: &NodeId) -> String {
        let role = if node.layer.is_some() { "mix" } else { "provider" };
        let text = format!(
            "role = \"{role}\"\nlisten = \"127.0.0.1:{}\"\nruntime_dir = \"run\"\n\n{}",
            self.base_port + offset,
            self.network_section(authority),
        );
        text + &format!("\n[dataplane]\npin = false\nmax_rate = {max_rate}\n")
    }

    fn network_section(&self, authority: &NodeId) -> String {
        let mut text = format!(
            "[network]\nauthority = \"http://127.0.0.1:{}\"\nauthority_key = \"{authority}\"\n\
             epoch = \"{}\"\n",
            self.base_port, self.epoch
        );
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
