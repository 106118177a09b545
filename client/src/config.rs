//! Parses and validates a client's config.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use loopmix_base::config::{ConfigError, ConfigFile, Role, Span};
use loopmix_base::disk::key_file;
use loopmix_directory::{Network, NetworkSection};
use loopmix_protocol::user::AccountKey;
use loopmix_protocol::{Address, NodeId, Rate, Traffic};
use serde::{Deserialize, Serialize};

use crate::Error;
use crate::error::system;
use crate::keys::Keys;

/// With a smaller payload, a fragment would be mostly overhead.
const MIN_PAYLOAD_BYTES: usize = 256;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Settings {
    role: Role,
    pub(crate) provider: NodeId,
    pub(crate) listen: Option<SocketAddr>,
    #[serde(default)]
    pub(crate) state_dir: PathBuf,
    #[serde(default = "default_incomplete_after")]
    pub(crate) incomplete_after: Span,
    #[serde(default)]
    pub(crate) receipts: ReceiptPolicy,
    network: NetworkSection,
    #[serde(default)]
    traffic: TrafficSection,
}

/// Who is given receipts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase", try_from = "String")]
pub(crate) enum ReceiptPolicy {
    /// The addresses that this client has written to by name.
    #[default]
    Known,
    All,
    None,
}

impl TryFrom<String> for ReceiptPolicy {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        match text.as_str() {
            "known" => Ok(Self::Known),
            "all" => Ok(Self::All),
            "none" => Ok(Self::None),
            _ => Err("must be \"known\", \"all\" or \"none\""),
        }
    }
}

fn default_incomplete_after() -> Span {
    Span(Duration::from_secs(60))
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct TrafficSection {
    payload_rate: Option<Rate>,
    loop_rate: Option<Rate>,
    drop_rate: Option<Rate>,
}

/// A checked config of a client.
#[derive(Clone, Debug)]
pub struct ClientConfig {
    pub(crate) settings: Settings,
    pub(crate) network: Network,
}

impl ClientConfig {
    /// Reads and checks the config at `path`.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        Self::from_file(&ConfigFile::read(path.as_ref())?)
    }

    #[doc(hidden)]
    pub fn from_file(file: &ConfigFile) -> Result<Self, ConfigError> {
        if file.role()? != Role::Client {
            return Err(file.invalid("role", "this takes the config of a client"));
        }
        let mut settings: Settings = file.parse()?;
        settings.state_dir = file.state_dir()?;
        let network = settings.network.check(file)?;
        if network.geometry.payload_bytes() < MIN_PAYLOAD_BYTES {
            let problem = format!("mail needs at least {MIN_PAYLOAD_BYTES}");
            return Err(file.invalid("network.payload_bytes", problem));
        }
        let config = Self { settings, network };
        let traffic = config.traffic(Traffic::default());
        if traffic.payload_rate == Rate::ZERO || traffic.packets_per_second() > 1000.0 {
            let problem = "must be above 0, and at most 1000 together with the other two rates";
            return Err(file.invalid("traffic.payload_rate", problem));
        }
        Ok(config)
    }

    /// The client's address. It need not be running.
    pub fn address(&self) -> Result<Address, Error> {
        Ok(self.keys()?.address)
    }

    /// What the provider needs in order to register the client. Give it to nobody else.
    pub fn account_key(&self) -> Result<AccountKey, Error> {
        Ok(self.keys()?.account)
    }

    /// The settings in effect, as TOML.
    #[doc(hidden)]
    pub fn describe(&self) -> Result<String, Error> {
        let text = toml::to_string(&self.settings).map_err(|error| system(error.into()))?;
        Ok(text + "# rates that are not set here are the network's\n")
    }

    pub(crate) fn keys(&self) -> Result<Keys, Error> {
        let identity = key_file::read_identity(&self.settings.state_dir).map_err(system)?;
        Ok(Keys::derive(identity.expose(), self.settings.provider))
    }

    /// The `network`'s traffic rates, overridden by any that this config sets.
    pub(crate) fn traffic(&self, mut network: Traffic) -> Traffic {
        let ours = &self.settings.traffic;
        network.payload_rate = ours.payload_rate.unwrap_or(network.payload_rate);
        network.loop_rate = ours.loop_rate.unwrap_or(network.loop_rate);
        network.drop_rate = ours.drop_rate.unwrap_or(network.drop_rate);
        network
    }
}
