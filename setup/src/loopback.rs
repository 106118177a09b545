//! A whole network on loopback, a folder for each process.

use std::net::{Ipv4Addr, TcpListener, UdpSocket};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use loopmix_client::ClientConfig;
use loopmix_config::{ConfigFile, Span};
use loopmix_crypto::SecureRng;
use loopmix_disk::key_file;
use loopmix_protocol::{Identity, NodeId, Parameters, Rate};
use loopmix_router::NodeConfig;

use crate::draft::{BadSetup, CONFIG_FILE, Draft, admission};

/// The authority has the base port, and the nodes those after it.
const MOST_NODES: usize = 99;

/// Brisk, so that a 5 KB message takes about a second.
const BRISK: &str =
    "payload_rate = 20\nloop_rate = 4\ndrop_rate = 2\npull_interval = \"200ms\"\npull_size = 10\n";

/// The replay tags a second to allow for each such client.
const BRISK_TAGS: u32 = 100;

/// The shape of a network that needs no privileges.
#[derive(Debug, clap::Args)]
pub struct Loopback {
    /// Mix layers
    #[arg(long, default_value = "3", value_parser = clap::value_parser!(u8).range(1..=10))]
    pub layers: u8,
    /// Mixes in each layer
    #[arg(long, default_value = "2")]
    pub mixes_per_layer: u8,
    /// Providers
    #[arg(long, default_value = "2")]
    pub providers: u8,
    /// Clients, registered with the providers in turn
    #[arg(long, default_value = "2", value_parser = clap::value_parser!(u16).range(..=1000))]
    pub clients: u16,
    /// How long each epoch's keys last
    #[arg(long, default_value = "20m")]
    pub epoch: Span,
    /// The mean delay at each hop
    #[arg(long, default_value = "50ms")]
    pub mean_delay: Span,
    /// Each node's loops per second
    #[arg(long, default_value = "10")]
    pub loop_rate: Rate,
    /// The authority's port; the nodes take the next ones
    #[arg(long, default_value = "7400")]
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
        self.write_with(root, BRISK, BRISK_TAGS)
    }

    /// The same, with other lines under `[parameters.clients]`, and room for `tags` a second each.
    pub fn write_with(&self, root: &Path, traffic: &str, tags: u32) -> Result<Vec<String>> {
        let mut rng = SecureRng::new();
        let authority = Member::new("authority".into(), None, &mut rng);
        let nodes = self.nodes(&mut rng)?;
        let mut drafts =
            vec![Draft::new(&root.join(&authority.name), self.authority_config(&nodes, traffic))?];
        // Room for every node's loops under alarm, twice over, in a filter of modest size.
        let loops = (8.0 * self.loop_rate.get() * nodes.len() as f64) as u32;
        let max_rate = 2000 + loops + tags * u32::from(self.clients);
        for (offset, node) in (1..).zip(&nodes) {
            let text = self.node_config(node, offset, max_rate, &authority.identity.id());
            drafts.push(Draft::new(&root.join(&node.name), text)?);
        }

        let providers = nodes.iter().filter(|node| node.layer.is_none()).cycle();
        let mut clients = Vec::new();
        let mut homes = Vec::new();
        for (number, provider) in (1..=self.clients).zip(providers) {
            let client = Member::new(format!("client-{number}"), None, &mut rng);
            let network = self.network_section(&authority.identity.id());
            let text = format!(
                "role = \"client\"\nprovider = \"{}\"\n\n{network}",
                provider.identity.id()
            );
            drafts.push(Draft::new(&root.join(&client.name), text)?);
            homes.push((client.name.clone(), provider.name.clone()));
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
        for (client, provider) in homes {
            let key = ClientConfig::from_file(&config(&client)?)?.account_key()?;
            NodeConfig::users_of(&config(&provider)?)?.add(&client, &key)?;
        }
        Ok(members.into_iter().map(|member| member.name).collect())
    }

    /// A base port with `count` free ports from it, below the range from which the kernel gives
    /// them out. The listener keeps another such search away for as long as it lives.
    pub fn free_ports(count: u16) -> Result<(u16, TcpListener)> {
        let claim = |base: u16| {
            let claim = TcpListener::bind((Ipv4Addr::LOCALHOST, base - 1)).ok()?;
            TcpListener::bind((Ipv4Addr::LOCALHOST, base)).ok()?;
            let is_free = |port| UdpSocket::bind((Ipv4Addr::LOCALHOST, port)).is_ok();
            (base..base + count).all(is_free).then_some((base, claim))
        };
        (7600..12_000).step_by(MOST_NODES + 2).find_map(claim).context("no loopback ports are free")
    }

    fn nodes(&self, rng: &mut SecureRng) -> Result<Vec<Member>, BadSetup> {
        if [self.layers, self.mixes_per_layer, self.providers].contains(&0) {
            return Err(BadSetup("a network needs at least one layer, mix and provider".into()));
        }
        let count = usize::from(self.layers) * usize::from(self.mixes_per_layer)
            + usize::from(self.providers);
        if count > MOST_NODES {
            return Err(BadSetup(format!("{count} nodes are more than the limit of {MOST_NODES}")));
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
        let Self { layers, epoch, mean_delay, loop_rate, base_port, .. } = self;
        let mut text = format!(
            "role = \"authority\"\nlisten = \"127.0.0.1:{base_port}\"\n\n[parameters]\n\
             epoch = \"{epoch}\"\nlayers = {layers}\nmean_delay = \"{mean_delay}\"\nloop_rate = {}\n",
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
