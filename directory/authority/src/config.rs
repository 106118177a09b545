//! The authority's config: who is admitted, and the network's parameters.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use loopmix_base::config::{ConfigError, ConfigFile, Role, Span};
use loopmix_crypto::{Format, Geometry};
use loopmix_directory::{AuthorityEntry, Mirror, MirrorEntry, Url, WebClient};
use loopmix_protocol::link::{SenderId, Version};
use loopmix_protocol::{
    Descriptor, EpochLength, Node, NodeId, Parameters, Position, Quorum, Rate, Traffic,
};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Settings {
    role: Role,
    listen: SocketAddr,
    #[serde(default)]
    state_dir: PathBuf,
    user: Option<String>,
    #[serde(default = "default_epochs_ahead")]
    epochs_ahead: u32,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    mirrors: Vec<MirrorEntry>,
    ca_file: Option<PathBuf>,
    threshold: Option<usize>,
    authorities: Option<Vec<AuthorityEntry>>,
    #[serde(default)]
    parameters: ParametersSection,
    #[serde(default, rename = "node", skip_serializing_if = "Vec::is_empty")]
    nodes: Vec<NodeEntry>,
}

fn default_epochs_ahead() -> u32 {
    3
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct ParametersSection {
    epoch: Option<Span>,
    clock_skew: Option<Span>,
    layers: Option<u8>,
    header_hops: Option<usize>,
    payload_bytes: Option<usize>,
    format: Option<String>,
    min_link_version: Option<Version>,
    mean_delay: Option<Span>,
    max_delay: Option<Span>,
    loop_rate: Option<Rate>,
    #[serde(default)]
    clients: ClientsSection,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct ClientsSection {
    payload_rate: Option<Rate>,
    loop_rate: Option<Rate>,
    drop_rate: Option<Rate>,
    pull_interval: Option<Span>,
    pull_size: Option<u8>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct NodeEntry {
    name: String,
    identity: NodeId,
    role: Role,
    layer: Option<u8>,
}

/// A node that may be listed.
#[derive(Clone, Debug)]
pub(super) struct Member {
    pub(super) name: String,
    pub(super) id: NodeId,
    pub(super) position: Position,
}

/// Another authority.
#[derive(Clone, Debug)]
pub(super) struct Peer {
    pub(super) index: usize,
    pub(super) url: Url,
}

/// A checked config of an authority.
#[derive(Clone, Debug)]
pub struct AuthorityConfig {
    settings: Settings,
    pub(super) parameters: Parameters,
    /// By identity.
    pub(super) members: Vec<Member>,
    pub(super) mirrors: Vec<Mirror>,
    pub(super) web: WebClient,
    /// `None` if it is the only authority.
    quorum: Option<Quorum>,
}

impl AuthorityConfig {
    /// Reads and checks the config at `path`.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        Self::from_file(&ConfigFile::read(path.as_ref())?)
    }

    /// Checks a config that has been read.
    pub fn from_file(file: &ConfigFile) -> Result<Self, ConfigError> {
        if file.role()? != Role::Authority {
            return Err(file.invalid("role", "must be \"authority\" here"));
        }
        let mut settings: Settings = file.parse()?;
        settings.state_dir = file.state_dir()?;
        let most_ahead = Descriptor::EPOCHS_AHEAD - 2;
        if !(1..=most_ahead).contains(&settings.epochs_ahead) {
            return Err(file.invalid("epochs_ahead", format!("must be from 1 to {most_ahead}")));
        }
        if settings.listen.port() == 0 {
            return Err(file.invalid("listen", "needs a port other than 0"));
        }
        let parameters = settings.parameters.complete(file)?;
        let mut members = admit(&settings.nodes, parameters.layers, file)?;
        members.sort_by_key(|member| member.id);
        let mirrors: Result<_, _> =
            settings.mirrors.iter().map(|text| Mirror::parse(text, file)).collect();
        let mirrors = mirrors.map_err(|problem| file.invalid("mirrors", problem))?;
        let ca_file = settings.ca_file.as_ref().map(|path| file.resolve(path));
        let web = WebClient::new(ca_file.as_deref())
            .map_err(|cause| file.invalid("ca_file", format!("{cause:#}")))?;
        let quorum = check_authorities(&mut settings, file)?;
        Ok(Self { settings, parameters, members, mirrors, web, quorum })
    }

    /// The authorities, of which the one with the key `us` must be one.
    pub(super) fn quorum(&self, us: NodeId) -> anyhow::Result<Quorum> {
        let quorum = self.quorum.clone().unwrap_or_else(|| Quorum::single(us));
        anyhow::ensure!(
            quorum.index_of(&us).is_some(),
            "`authorities` must list this authority too, whose key is {us}"
        );
        Ok(quorum)
    }

    /// The URLs of the other authorities, each with its place in the [`quorum`](Self::quorum).
    pub(super) fn peers(&self, us: NodeId) -> Vec<Peer> {
        let entries = self.settings.authorities.iter().flatten().enumerate();
        let others = entries.filter(|(_, entry)| !entry.key.0.contains(&us));
        others.filter_map(|(index, entry)| Some(Peer { index, url: entry.url.clone()? })).collect()
    }

    /// The settings in effect, as TOML, followed by comments on what they imply.
    pub fn describe(&self) -> anyhow::Result<String> {
        let mut text = toml::to_string(&self.settings)?;
        text += &format!("\n# keys outlive their epoch by {}\n", Span(self.parameters.grace()));
        let clients = self.parameters.clients;
        if clients.mail_fetched_per_second() <= clients.user_limit() {
            text += "# one user can send faster than a mailbox drains; raise `pull_size`\n";
        }
        let advised = Traffic::advised_mean_delay(clients.packets_per_second());
        if self.parameters.mean_delay < advised {
            text += &format!(
                "# at these clients' rates, a `mean_delay` of {} or more is advised\n",
                Span(advised)
            );
        }
        for position in Position::all(self.parameters.layers) {
            if self.members.iter().all(|member| member.position != position) {
                text += &format!("# nothing can be published until {position} has a node\n");
            }
        }
        Ok(text)
    }

    pub(super) fn member(&self, id: &NodeId) -> Option<&Member> {
        self.members.get(self.members.binary_search_by_key(id, |member| member.id).ok()?)
    }

    /// Where it serves HTTP.
    pub fn listen(&self) -> SocketAddr {
        self.settings.listen
    }

    /// The folder with its identity and its documents.
    pub fn state_dir(&self) -> &Path {
        &self.settings.state_dir
    }

    pub(super) fn user(&self) -> Option<&str> {
        self.settings.user.as_deref()
    }

    pub(super) fn epochs_ahead(&self) -> u32 {
        self.settings.epochs_ahead
    }
}

impl ParametersSection {
    /// Fills in the defaults, some of which follow from other keys.
    fn complete(&mut self, file: &ConfigFile) -> Result<Parameters, ConfigError> {
        let invalid =
            |key: &str, problem: &str| file.invalid(&format!("parameters.{key}"), problem);
        let mut p = Parameters::default();
        let epoch = self.epoch.get_or_insert(Span(p.epoch.get())).0;
        p.epoch = EpochLength::new(epoch).map_err(|error| invalid("epoch", error.problem()))?;
        p.clock_skew = self.clock_skew.get_or_insert(Span(p.clock_skew.min(epoch))).0;
        p.layers = *self.layers.get_or_insert(p.layers);
        let hops = *self.header_hops.get_or_insert(p.path_hops().clamp(5, 12));
        let payload = *self.payload_bytes.get_or_insert(p.geometry.payload_bytes());
        Geometry::new(hops, p.geometry.payload_bytes())
            .map_err(|error| invalid("header_hops", &error.to_string()))?;
        p.geometry = Geometry::new(hops, payload)
            .map_err(|error| invalid("payload_bytes", &error.to_string()))?;
        loopmix_os::sizing::frames::least_size(loopmix_protocol::link::datagram_bytes(p.geometry))
            .map_err(|problem| invalid("payload_bytes", &problem))?;
        let format = self.format.get_or_insert(p.format.to_string()).parse::<Format>();
        p.format = format.map_err(|error| invalid("format", &error.to_string()))?;
        p.min_link_version = *self.min_link_version.get_or_insert(p.min_link_version);
        p.mean_delay = self.mean_delay.get_or_insert(Span(p.mean_delay)).0;
        p.max_delay = self.max_delay.get_or_insert(Span(Parameters::max_delay_for(p.mean_delay))).0;
        p.loop_rate = *self.loop_rate.get_or_insert(p.loop_rate);
        let section = &mut self.clients;
        let c = &mut p.clients;
        c.payload_rate = *section.payload_rate.get_or_insert(c.payload_rate);
        c.loop_rate = *section.loop_rate.get_or_insert(c.loop_rate);
        c.drop_rate = *section.drop_rate.get_or_insert(c.drop_rate);
        c.pull_interval = section.pull_interval.get_or_insert(Span(c.pull_interval)).0;
        c.pull_size = *section.pull_size.get_or_insert(c.pull_size);
        p.validate().map_err(|error| invalid(error.key(), error.problem()))?;
        Ok(p)
    }
}

fn check_authorities(
    settings: &mut Settings,
    file: &ConfigFile,
) -> Result<Option<Quorum>, ConfigError> {
    let Some(entries) = &settings.authorities else {
        return match settings.threshold {
            None | Some(1) => Ok(None),
            Some(_) => Err(file.invalid("threshold", "needs a list of `authorities`")),
        };
    };
    if let Some(index) = entries.iter().position(|entry| entry.url.is_none()) {
        let key = format!("authorities[{}].key", index + 1);
        return Err(file.invalid(&key, "this authority needs a `url` too"));
    }
    let quorum = AuthorityEntry::check_all(entries, settings.threshold, "", file)?;
    settings.threshold = Some(quorum.threshold());
    Ok(Some(quorum))
}

fn admit(entries: &[NodeEntry], layers: u8, file: &ConfigFile) -> Result<Vec<Member>, ConfigError> {
    let mut names = HashSet::new();
    let mut senders = HashSet::new();
    let member = |(number, entry): (usize, &NodeEntry)| {
        let invalid =
            |key: &str, problem: &str| file.invalid(&format!("node[{number}].{key}"), problem);
        let name = entry.name.trim();
        Node::check_name(name).map_err(|problem| invalid("name", problem))?;
        if !names.insert(name.to_owned()) {
            return Err(invalid("name", "an earlier node has this name"));
        }
        if !senders.insert(SenderId::of(&entry.identity)) {
            return Err(invalid("identity", "an earlier node has this identity"));
        }
        let position = match (entry.role, entry.layer) {
            (Role::Provider, None) => Position::PROVIDER,
            (Role::Provider, Some(_)) => return Err(invalid("layer", "a provider has none")),
            (Role::Mix, Some(layer)) if (1..=layers).contains(&layer) => Position(layer),
            (Role::Mix, layer) => {
                let key = if layer.is_some() { "layer" } else { "role" };
                return Err(invalid(key, &format!("a mix needs a `layer` from 1 to {layers}")));
            }
            _ => return Err(invalid("role", "must be \"mix\" or \"provider\"")),
        };
        Ok(Member { name: name.into(), id: entry.identity, position })
    };
    (1..).zip(entries).map(member).collect()
}
