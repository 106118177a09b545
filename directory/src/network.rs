//! The `[network]` section of a config: which network this is, and where its documents are.

use std::path::PathBuf;

use loopmix_config::{ConfigError, ConfigFile, Span};
use loopmix_crypto::Geometry;
use loopmix_protocol::{EpochLength, NodeId, Parameters};
use serde::{Deserialize, Serialize};

use crate::mirror::{self, Mirror, WebClient};

/// The section as it is written.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NetworkSection {
    authority_key: NodeId,
    authority: Option<String>,
    #[serde(default)]
    mirrors: Vec<String>,
    ca_file: Option<PathBuf>,
    #[serde(default = "default_epoch")]
    epoch: Span,
    #[serde(default = "default_header_hops")]
    header_hops: usize,
    #[serde(default = "default_payload_bytes")]
    payload_bytes: usize,
}

fn default_epoch() -> Span {
    Span(EpochLength::DEFAULT.get())
}

fn default_header_hops() -> usize {
    Geometry::DEFAULT.hops()
}

fn default_payload_bytes() -> usize {
    Geometry::DEFAULT.payload_bytes()
}

/// The section once it has been checked.
///
/// Epoch length and packet size are in the documents too. They are repeated here because a node
/// needs them first: to number its keys, and to size its frames while it still has privileges.
#[derive(Clone, Debug)]
pub struct Network {
    /// The key that every document must be signed with.
    pub authority_key: NodeId,
    /// How long each epoch lasts.
    pub epoch: EpochLength,
    /// The size of every packet.
    pub geometry: Geometry,
    /// The authority's URL, without a slash at the end.
    pub authority: Option<String>,
    /// What talks to the authority and the mirrors.
    pub web: WebClient,
    /// In the order to ask them. The authority comes last, to spare it.
    pub(crate) mirrors: Vec<Mirror>,
}

impl NetworkSection {
    /// Checks the section, which came from `file`.
    pub fn check(&self, file: &ConfigFile) -> Result<Network, ConfigError> {
        let epoch = EpochLength::new(self.epoch.0)
            .map_err(|error| file.invalid("network.epoch", error.problem()))?;
        Geometry::new(self.header_hops, default_payload_bytes())
            .map_err(|error| file.invalid("network.header_hops", error))?;
        let geometry = Geometry::new(self.header_hops, self.payload_bytes)
            .map_err(|error| file.invalid("network.payload_bytes", error))?;
        let authority = self.authority.as_deref().map(mirror::check_url).transpose();
        let authority = authority.map_err(|problem| file.invalid("network.authority", problem))?;
        let mirrors = self.mirrors.iter().map(|text| Mirror::parse(text, file));
        let mirrors: Result<Vec<_>, _> = mirrors.collect();
        let mut mirrors = mirrors.map_err(|problem| file.invalid("network.mirrors", problem))?;
        mirrors.extend(authority.clone().map(Mirror::Web));
        if mirrors.is_empty() {
            return Err(file.invalid("network", "needs `authority`, `mirrors`, or both"));
        }
        let web = WebClient::new(self.ca_file.as_ref().map(|path| file.resolve(path)).as_deref())
            .map_err(|cause| file.invalid("network.ca_file", format!("{cause:#}")))?;
        Ok(Network { authority_key: self.authority_key, epoch, geometry, authority, web, mirrors })
    }
}

impl Network {
    /// Says which key to change if a document's `parameters` are not those of this config.
    pub(crate) fn check_agrees(&self, parameters: &Parameters) -> Result<(), String> {
        let ours = self.geometry;
        let theirs = parameters.geometry;
        let setting = if parameters.epoch != self.epoch {
            format!("epoch = \"{}\"", Span(parameters.epoch.get()))
        } else if theirs.hops() != ours.hops() {
            format!("header_hops = {}", theirs.hops())
        } else if theirs != ours {
            format!("payload_bytes = {}", theirs.payload_bytes())
        } else {
            return Ok(());
        };
        Err(format!("it disagrees with the config; set `{setting}` under [network]"))
    }
}
