//! The `[network]` section of a config: which network this is, and where its documents are.

use std::path::PathBuf;
use std::time::Duration;

use loopmix_base::config::{ConfigError, ConfigFile, Span};
use loopmix_crypto::Geometry;
use loopmix_protocol::{EpochLength, Parameters, Quorum};
use serde::{Deserialize, Serialize};

use crate::authorities::{AuthorityEntry, AuthorityKeys};
use crate::{Mirror, MirrorEntry, Url, WebClient};

/// The section as it is written.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NetworkSection {
    authority_key: Option<AuthorityKeys>,
    authority: Option<Url>,
    threshold: Option<usize>,
    #[serde(default)]
    mirrors: Vec<MirrorEntry>,
    ca_file: Option<PathBuf>,
    #[serde(default = "default_epoch")]
    epoch: Span,
    #[serde(default = "default_header_hops")]
    header_hops: usize,
    #[serde(default = "default_payload_bytes")]
    payload_bytes: usize,
    authorities: Option<Vec<AuthorityEntry>>,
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
    /// Who must have signed each document.
    pub quorum: Quorum,
    /// How long each epoch lasts.
    pub epoch: EpochLength,
    /// The size of every packet.
    pub geometry: Geometry,
    /// The same authorities, in the same order.
    pub authorities: Vec<AuthorityEntry>,
    /// What talks to the authorities and the mirrors.
    pub web: WebClient,
    /// In the order to ask them. The authorities come last, to spare them.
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
        let (authorities, quorum) = self.check_authorities(file)?;
        let mirrors = self.mirrors.iter().map(|text| Mirror::parse(text, file));
        let mirrors: Result<Vec<_>, _> = mirrors.collect();
        let mut mirrors = mirrors.map_err(|problem| file.invalid("network.mirrors", problem))?;
        mirrors.extend(authorities.iter().filter_map(|entry| entry.url.clone()).map(Mirror::Web));
        if mirrors.is_empty() {
            return Err(file.invalid("network", "needs `authority`, `mirrors`, or both"));
        }
        let web = WebClient::new(self.ca_file.as_ref().map(|path| file.resolve(path)).as_deref())
            .map_err(|cause| file.invalid("network.ca_file", format!("{cause:#}")))?;
        Ok(Network { quorum, epoch, geometry, authorities, web, mirrors })
    }

    fn check_authorities(
        &self,
        file: &ConfigFile,
    ) -> Result<(Vec<AuthorityEntry>, Quorum), ConfigError> {
        let entries = match (&self.authority_key, &self.authority, &self.authorities) {
            (None, None, Some(entries)) => entries.clone(),
            (_, _, Some(_)) => {
                let problem = "takes the place of `authority` and `authority_key`; remove those";
                return Err(file.invalid("network.authorities", problem));
            }
            (None, _, None) => {
                let problem = "missing key `authority_key`, or `authorities` if there are several";
                return Err(file.invalid("network", problem));
            }
            (Some(key), url, None) => {
                Quorum::new(vec![key.0.clone()], None)
                    .map_err(|error| file.invalid("network.authority_key", error))?;
                vec![AuthorityEntry { url: url.clone(), key: key.clone() }]
            }
        };
        let quorum = AuthorityEntry::check_all(&entries, self.threshold, "network.", file)?;
        Ok((entries, quorum))
    }
}

impl Network {
    /// How long a request may take. A host that does not answer must not hold up the others for
    /// much of a short epoch.
    pub fn request_timeout(&self) -> Duration {
        self.epoch.polling_interval().max(Duration::from_secs(2))
    }

    /// Whether a node is to post descriptors.
    pub fn has_authority_url(&self) -> bool {
        self.authorities.iter().any(|entry| entry.url.is_some())
    }

    /// Says which key to change if a document's `parameters` are not those of this config.
    pub fn check_agrees(&self, parameters: &Parameters) -> Result<(), String> {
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
